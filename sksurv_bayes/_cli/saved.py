"""Open the model that a command names."""

from argparse import Namespace
from typing import Any

from sklearn.exceptions import NotFittedError

from sksurv_bayes._estimators.fitted import unwrap_causes
from sksurv_bayes._files.errors import FileError
from sksurv_bayes._persistence import load_with_notes


def open_model(arguments: Namespace) -> tuple[Any, Any]:
    """Return a fitted model, and what `fit` noted beside it or None."""
    model, notes = load_with_notes(arguments.model, arguments.trust)
    try:
        unwrap_causes(model)
    except (NotFittedError, TypeError):
        raise FileError(
            f"{arguments.model!r} holds a {type(model).__name__} that does not end in a fitted "
            "estimator of sksurv_bayes. Fit the whole model, then save it."
        ) from None
    return model, notes
