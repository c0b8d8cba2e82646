"""Numbers and users' text, as they are written for people."""

from html import escape


def printable(text: object) -> str:
    """Escape control characters, so that a label cannot drive the terminal or break a table."""
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in str(text))


def count(number: int, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_number(value: float) -> str:
    """Round for reading."""
    return f"{value:#.4g}".removesuffix(".")


def element(tag: str, text: object, kind: str = "") -> str:
    """Write an HTML element whose content stays text."""
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{escape(printable(text))}</{tag}>"
