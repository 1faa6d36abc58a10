"""Reads the arguments that name columns, as the manual gives their grammar."""

import re
from dataclasses import dataclass

_NAME = r'(?:"(?:[^"]|"")+"|[^\s,;"]+)'
_CLAUSE = re.compile(
    rf"""(?P<columns>{_NAME}(?:\s*,\s*{_NAME})*)
         (?:\s+WITHIN\s+(?P<within>[^\s;]+))?
         (?:\s+(?P<metric>l1|l2|cosine|hamming|sphere))?
         (?:\s+COPY)?\s*(?:;|$)""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Clause:
    """A part of `vector`, as it is written."""

    columns: list[str]
    within: float | None = None
    metric: str | None = None


def items(column_list: str | None) -> dict[str, str]:
    """Each name in a list of SQL identifiers, and its text with any word that follows it."""
    found = re.finditer(rf"({_NAME})(?:\s+\w+)?", column_list or "")
    return {_identifier(item[1]): item[0] for item in found}


def names(column_list: str | None) -> list[str]:
    """The names in a list of SQL identifiers."""
    return list(items(column_list))


def clauses(vector: str | None) -> list[Clause]:
    """The parts in a `vector` that is well formed."""
    return [
        Clause(names(c["columns"]), float(c["within"]) if c["within"] else None, c["metric"])
        for c in _CLAUSE.finditer(vector or "")
    ]


def _identifier(text: str) -> str:
    return text[1:-1].replace('""', '"') if text.startswith('"') else text.lower()
