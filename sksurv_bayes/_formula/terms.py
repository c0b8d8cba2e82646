"""A parsed formula, and the terms that it makes of a table."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Literal

from sksurv_bayes._formula.bases import BASES
from sksurv_bayes._formula.calls import OTHERS, Call
from sksurv_bayes._formula.expansion import Expansion, calls_in
from sksurv_bayes._formula.source import Source, nearest
from sksurv_bayes._formula.syntax import parse
from sksurv_bayes._tables import Label, unknown_column
from sksurv_bayes._terms.base import DenseTerm
from sksurv_bayes._terms.basis import BasisTerm
from sksurv_bayes._terms.coding import Covered, Factor
from sksurv_bayes._terms.frailty import Frailty, frailty_name
from sksurv_bayes._terms.labels import LabelCodes
from sksurv_bayes._terms.linear import LinearEffects, fit_linear_effects, learn_dummies
from sksurv_bayes._terms.variables import Table, Variable, inputs_of
from sksurv_bayes._typing import Floats
from sksurv_bayes.exceptions import DataWarning

Use = Literal["number", "group", "category", "any"]
_USES: dict[str, Use] = {
    "": "any",
    "C": "category",
    "strata": "category",
    "frailty": "group",
    "cluster": "group",
}


class Formula:
    """What a formula says without a table. `columns` has the place of each that it names."""

    def __init__(self, text: str) -> None:
        self.source = Source(text)
        self.tree, reader = parse(self.source)
        self.columns, self.places = reader.columns, reader.variables
        self.calls = list(calls_in(self.tree))
        self.has_others = any(OTHERS in call.variables for call in self.calls)

    def check_columns(self, names: Sequence[str]) -> None:
        """Point to the first column that is not among `names`."""
        known = set(names)
        for name, place in sorted(self.columns.items(), key=lambda item: item[1]):
            if name not in known:
                raise self.source.error(unknown_column(name, list(names), "The formula"), place)

    def expand(self, names: Sequence[str]) -> Expansion:
        """Multiply it out. The dot stands for those of `names` that no function has taken."""
        calls = [call for call in self.calls if call.function or not _is_column(call.variables[0])]
        taken = set(inputs_of([one for call in calls for one in _variables(call)]))
        others = [Variable.of_column(name) for name in names if name not in taken]
        in_ridge = any(call.function and OTHERS in call.variables for call in self.calls)

        def resolve(call: Call) -> list[Call]:
            if OTHERS not in call.variables:
                return [] if call.function == "1" else [call]
            if not call.function:
                if in_ridge:
                    raise self.source.error("ridge(.) has taken the other columns.", call.place)
                return [replace(call, variables=(one,)) for one in others]
            named = [one for one in call.variables if one != OTHERS]
            rest = [one for one in others if one.name not in self.columns]
            return [replace(call, variables=(*named, *rest))] if named or rest else []

        return Expansion(self.source, self.tree, resolve)

    def uses(self, names: Sequence[str]) -> dict[str, Use]:
        """Say how each of `names` that the model needs must be read."""
        found: dict[str, set[Use]] = {}
        for call in (call for calls in self.expand(names).terms.values() for call in calls):
            for variable in _variables(call):
                whole = _is_column(variable) and variable in call.variables
                for kind, name, *_ in variable.leaves():
                    use = _USES.get(call.function, "number") if whole else "number"
                    found.setdefault(name, set()).add("group" if kind == "is" else use)
        order: list[Use] = ["number", "any", "category", "group"]
        return {name: min(found[name], key=order.index) for name in names if name in found}


class FormulaTerms:
    """A formula beside the `names` of the columns that it may use."""

    def __init__(self, formula: Formula, names: Sequence[str]) -> None:
        self._formula, expansion = formula, formula.expand(names)
        self._products = sorted(expansion.terms.values(), key=len)
        self._removed = expansion.removed
        self._calls = [call for calls in self._products for call in calls]
        modelled = [call for call in self._calls if call.function != "cluster"]
        self.variables = list(dict.fromkeys(v for call in modelled for v in _variables(call)))
        self.strata = [one for call in self._of("strata") for one in call.variables]
        self.clusters = [call.variables[0] for call in self._of("cluster")]
        self.offsets = [call.variables[0] for call in self._of("offset")]

    def check_values(self, table: Table) -> None:
        """Compute each function of columns once, so that an error can point to it."""
        for variable in self.variables:
            if _is_column(variable):
                continue
            with self._formula.source.pointing_to(self._formula.places[variable]):
                table.numbers(variable)
            for kind, name, *text in variable.leaves():
                if kind == "is":
                    _warn_if_absent(table, name, text[0], variable)

    def fit_bases(self, table: Table, weights: Floats | None) -> list[tuple[DenseTerm, Floats]]:
        """Fit the smooths, surfaces and ridge blocks; return each with its values."""
        fitted: list[tuple[DenseTerm, Floats]] = []
        for call in self._of(*BASES):
            fit = BASES[call.function].fitter(len(call.variables))
            names = [one.name for one in call.variables]
            with self._formula.source.pointing_to(call.place):
                if len(set(call.variables)) < len(names):
                    raise ValueError(f"{call.function}() lists a column twice. List it once.")
                basis, values = fit(
                    names, table.matrix(call.variables), weights, **dict(call.options)
                )
            fitted.append((BasisTerm(call.variables, basis), values))
        return fitted

    def fit_frailties(self, table: Table) -> list[Frailty]:
        """Find each frailty's groups."""
        terms = []
        for call in self._of("frailty"):
            for group in call.variables:
                with self._formula.source.pointing_to(call.place):
                    if group in _slopes(call):
                        raise ValueError(f"{group.name!r} is both the grouping and the slope.")
                    labels, _ = LabelCodes.learn(table, [group])
                    for slope in _slopes(call):
                        table.numbers(slope)
                slopes = {frailty_name(group.name, one.name): one for one in _slopes(call)}
                inputs = inputs_of([group, *slopes.values()])
                terms.append(Frailty(frailty_name(group.name), inputs, labels, slopes))
        return terms

    def fit_linear(
        self, table: Table, weights: Floats, strata: Collection[Variable], bases: list[DenseTerm]
    ) -> LinearEffects:
        """Fit the linear effects, less those that the strata or the smooths hold already."""
        products = [calls for calls in self._products if calls[0].function in ("", "C")]
        in_ridge = {one for call in self._of("ridge") for one in call.variables}
        common = [
            Call("", (slope,), (), call.place)
            for call in self._of("frailty")
            for slope in _slopes(call)
            if slope not in in_ridge
        ]
        products += [(call,) for call in common if frozenset([call]) not in self._removed]
        factors = [
            tuple(dict.fromkeys(_factor(table, call) for call in calls)) for calls in products
        ]
        lines = {
            one
            for term in bases
            if any(block.role == "trend" for block in term.blocks)
            for one in term.variables
            if isinstance(one, Variable)
        }
        covered, references = Covered(set(strata), lines), self._references(table, weights)
        return fit_linear_effects(table, weights, sorted(factors, key=len), covered, references)

    def _references(self, table: Table, weights: Floats) -> dict[Variable, Label]:
        references: dict[Variable, Label] = {}
        for call in self._of("C"):
            variable, reference = call.variables[0], dict(call.options).get("reference")
            with self._formula.source.pointing_to(call.place):
                learn_dummies(table, weights, variable, reference)
                if (
                    reference is not None
                    and references.setdefault(variable, reference) != reference
                ):
                    raise ValueError(f"{variable.name!r} has been given another reference already.")
        return references

    def _of(self, *functions: str) -> list[Call]:
        return list(dict.fromkeys(call for call in self._calls if call.function in functions))


def _is_column(variable: Variable) -> bool:
    return variable.column == variable.name


def _slopes(call: Call) -> tuple[Variable, ...]:
    return dict(call.options).get("slope", ())


def _variables(call: Call) -> tuple[Variable, ...]:
    return (*call.variables, *_slopes(call))


def _factor(table: Table, call: Call) -> Factor:
    (variable,) = call.variables
    return Factor(variable, call.function == "C" or table.holds_labels(variable))


def _warn_if_absent(table: Table, column: str, text: str, variable: Variable) -> None:
    labels = [str(label) for label in table.labels(Variable.of_column(column))[1]]
    if text not in labels:
        warnings.warn(
            f"Column {column!r} never holds {text!r}, which {variable.name} asks for."
            f"{nearest(text, labels[:1000])} It holds {labels[:10]}.",
            DataWarning,
            stacklevel=2,
        )
