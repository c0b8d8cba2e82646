"""Set one field of a prior, as a grid's ``coef_prior__sd`` asks."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from sksurv_bayes._priors.densities import Exponential, Normal

_DEFAULT_FAMILIES = {"coef_prior": Normal, "sd_prior": Exponential}


def with_field(argument: str, prior: Any, path: str, value: Any) -> Any:
    """Return a changed copy. `path` is a field, or a name and a field, or a name alone."""
    family = _DEFAULT_FAMILIES[argument]
    name, _, field = path.rpartition("__")
    if isinstance(prior, Mapping) or (prior is None and (name or is_dataclass(value))):
        priors = dict(prior or {})
        if is_dataclass(value):
            return priors | {path: value}
        if name:
            return priors | {name: with_field(argument, priors.get(name), field, value)}
    elif prior is None and path == fields(family)[0].name:
        return family(value)
    elif is_dataclass(prior) and path in {one.name for one in fields(prior)}:
        return replace(prior, **{path: value})  # type: ignore[type-var]
    raise ValueError(
        f"Invalid parameter '{argument}__{path}' while {argument} is {prior!r}. Name one of that "
        f"prior's fields, as in {argument}__{fields(family)[0].name}, or list whole priors."
    )
