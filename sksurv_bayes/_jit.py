"""Numba kernels that are compiled on first use and cached on disk where that is possible."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` when it is first called, so that importing costs nothing.

    Kernels release the GIL and never start threads themselves: numba's own thread pools are
    not safe under both threads and fork.
    """

    @functools.cache
    def compiled(cache: bool) -> Any:
        import numba

        return numba.njit(
            function, cache=cache, nogil=True, error_model="numpy", fastmath={"contract"}
        )

    use_cache = True

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal use_cache
        try:
            return compiled(use_cache)(*arguments)
        except (RuntimeError, OSError):
            # Numba found no folder for its cache, or could not read or write there.
            if not use_cache:
                raise
            use_cache = False
            return compiled(use_cache)(*arguments)

    return cast("Function", call)
