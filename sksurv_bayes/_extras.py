"""Late imports of optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an ImportError that says how to install its `extra`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, from the '{extra}' extra of sksurv-bayes ({error}). "
            f'In your clone of the project, run: python -m pip install ".[{extra}]"',
            name=module,
        ) from error
