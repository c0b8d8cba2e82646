"""Which labels mean yes or an event, and which mean no or none."""

import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace

from sksurv_bayes._files.errors import FileError, quote, quote_all
from sksurv_bayes._files.schema import Column
from sksurv_bayes.exceptions import DataWarning

# Spreadsheets write TRUE and FALSE in their own language.
FLAG_WORDS = {
    **dict.fromkeys(("true", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0),
    **dict.fromkeys(("false", "no", "n", "falsch", "faux", "falso", "onwaar"), 0.0),
}
PLAIN = FLAG_WORDS | {"1": 1.0, "t": 1.0, "0": 0.0, "f": 0.0}
CENSORED_WORDS = ("censored", "censor", "no event", "alive", "living")
# A relapse may be the event or not, so only words that leave no doubt are here.
_WORDS = {
    **PLAIN,
    **dict.fromkeys(("dead", "deceased", "died", "death", "event"), 1.0),
    **dict.fromkeys(CENSORED_WORDS, 0.0),
}
_CODED = re.compile(r"(-?\d+) ?[:=] ?(.+)")


def code_and_words(label: str) -> tuple[str | None, str]:
    """Split a label such as 1:DECEASED. Value labels are written so too."""
    match = _CODED.fullmatch(label)
    return (match[1], match[2]) if match else (None, label)


def meanings(labels: Collection[str], column: Column) -> dict[str, float]:
    """Give 1 or 0 to those `labels`, in lower case, whose meaning is sure."""
    if column.event_value is not None:
        known = {level: float(level == column.event_value) for level in column.levels or ()}
        known = {part: value for level, value in known.items() for part in _parts(level)} | known
        found = {x: known.get(x, known.get(code_and_words(x)[0] or "")) for x in labels}
        found = {x: known.get(code_and_words(x)[1]) if y is None else y for x, y in found.items()}
        return {label: value for label, value in found.items() if value is not None}
    coded = {label: pair for label in labels if (pair := code_and_words(label))[0] is not None}
    sure = {x: _WORDS[word] for x in labels if (word := re.sub(r"[.,]0+$", "", x)) in _WORDS}
    if any(code not in ("0", "1") for code, _ in coded.values()):
        return sure | {
            label: _WORDS[words] for label, (_, words) in coded.items() if words in _WORDS
        }
    if any(
        _WORDS.get(words, _WORDS[str(code)]) != _WORDS[str(code)] for code, words in coded.values()
    ):
        return sure  # As in 1:alive, where the code says one thing and the word another.
    return sure | {label: _WORDS[str(code)] for label, (code, _) in coded.items()}


def settle_event(column: Column, event: str, labels: Iterable[str]) -> Column:
    """List the labels of a column whose `event` is named, by its label or by its code."""
    levels = sorted(set(labels))
    found = [event] if event in levels else [x for x in levels if event in _parts(x)]
    if len(found) != 1:
        raise FileError(
            f"Column {quote(column.name)} never holds {quote(str(column.event_value))}. "
            f"Set --event-value to one of {quote_all(levels)}."
        )
    if len(levels) > 2:
        others = quote_all([level for level in levels if level != found[0]])
        warnings.warn(
            f"In column {quote(column.name)}, {others} all count as censored. "
            "Check that none of them is an event.",
            DataWarning,
            stacklevel=2,
        )
    return replace(column, levels=tuple(levels), event_value=found[0])


def _parts(label: str) -> list[str]:
    return [part for part in code_and_words(label) if part]
