"""What a program can rely on: public names, their arguments, fitted attributes and flags.

    python tests/releases/public_surface.py NAME

records the installed package as NAME.json. Run it once, on the commit that is released.
"""

import argparse
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path
from unittest import mock

from sklearn.pipeline import make_pipeline

import sksurv_bayes as sb
from sksurv_bayes import datasets
from sksurv_bayes._cli import main

FOLDER = Path(__file__).parent


def parameters(function):
    """List each parameter's name, kind and default, in order."""
    return [
        [name, found.kind.name, None if found.default is found.empty else repr(found.default)]
        for name, found in inspect.signature(function).parameters.items()
    ]


def own_members(kind):
    """Yield the public members that this package gives a class."""
    for name, member in inspect.getmembers(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base) or base is object)
        generated = name.startswith("set_")  # scikit-learn writes these from the signatures.
        if name[0] != "_" and not generated and owner.__module__.startswith("sksurv_bayes"):
            yield name, member


def public_objects():
    names = [found.name for found in pkgutil.iter_modules(sb.__path__) if found.name[0] != "_"]
    for module in [sb, *(importlib.import_module(f"sksurv_bayes.{name}") for name in names)]:
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def fitted_objects():
    X, y = datasets.load_kidney()
    terms = [sb.SpatialBasis(["x", "y"], n_basis=5), sb.BSplineBasis("age", n_knots=4)]
    terms += [sb.FrailtyEncoder("id"), sb.RidgeBlock(["z"])]
    X = X.assign(x=X.index % 7, y=X.index % 5, z=X.index % 3)
    yield from make_pipeline(*terms).fit(X)
    for kind in (sb.GammaProcessPH, sb.PiecewiseExponentialPH, sb.MonotoneSplinePH):
        yield kind(inference="laplace").fit(X[["age"]], y)
    yield sb.BayesianCoxPH().fit(X[["age"]], y)
    yield sb.CompetingRisks(sb.BayesianCoxPH()).fit(*datasets.load_pbc())


def flags():
    """Describe each argument of each command."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        try:
            main([])
        except SystemExit:
            parser = parse.call_args.args[0]
    (commands,) = parser._subparsers._group_actions
    return {
        f"{command} {name}".strip(): {
            "takes": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for command, one in {"": parser, **commands.choices}.items()
        for action in one._actions
        for name in action.option_strings or [action.dest]
    }


def public_surface():
    objects, attributes = dict(public_objects()), {}
    for fitted in fitted_objects():
        names = [name for name in dir(fitted) if name[0] != "_" and name[-1] == "_"]
        names += [f"diagnostics_[{key}]" for key in getattr(fitted, "diagnostics_", ())]
        attributes[type(fitted).__name__] = sorted(names)
        if hasattr(fitted, "posterior_"):
            objects["posterior_"] = type(fitted.posterior_)
    calls = {}
    for name, value in objects.items():
        members = dict(own_members(value)) if inspect.isclass(value) else {}
        attributes[name] = sorted(members)
        if inspect.isclass(value):
            attributes[name] += [
                f"is {base.__name__}" for base in value.__mro__ if issubclass(base, Warning)
            ]
        if name != "posterior_" and not (inspect.isclass(value) and issubclass(value, Warning)):
            calls[name] = parameters(value)
        calls |= {f"{name}.{key}": parameters(f) for key, f in members.items() if callable(f)}
    return {"calls": calls, "attributes": attributes, "flags": flags()}


if __name__ == "__main__":
    sections = [
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        + "\n}"
        for section, found in public_surface().items()
    ]
    (FOLDER / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
