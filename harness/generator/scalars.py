"""The types of columns that are compared exactly, and when two of their values are equal."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from uuid import UUID

Spellings = tuple[str, str]
"""One value, as the local and the remote side write it."""


def _number(text: str) -> str:
    return "0" if Decimal(text) == 0 else f"{Decimal(text).normalize():f}"


def _numbers(text: str) -> str:
    return re.sub(r"-?\d+(\.\d+)?", lambda found: _number(found[0]), text)


def _json(text: str) -> str:
    def number(digits: str) -> list[object]:
        return [None, "number", _number(digits)]

    return json.dumps(json.loads(text, parse_int=number, parse_float=number), sort_keys=True)


@dataclass(frozen=True)
class Scalar:
    """A type on each side. `canonical` maps the texts of equal values, and no others, to one."""

    local: str
    remote: str
    canonical: Callable[[str], str] = str


@dataclass(frozen=True)
class Pool(Scalar):
    """A type with a few awkward values. A shard stores it as `wider`, if that is given."""

    values: tuple[str | Spellings, ...] = ()
    wider: str | None = None


@dataclass(frozen=True)
class Series(Scalar):
    """A type with a different value for each number. Its index may ignore letter case."""

    value: Callable[[int], str] = str
    folds: bool = False
    has_placeholder: bool = True
    major: int | None = None


def _pool(name: str, *values: str | Spellings, canonical: Callable[[str], str] = str) -> Pool:
    return Pool(name, name, canonical, values)


POOLS = {
    "text": _pool("text", "", " ", "NULL", "a", "A", "it's", "back\\slash", "é", "e\u0301", "日本"),
    "varchar": Pool("varchar(20)", "text", str, ("a", "a ", "b", "{}", "line\nbreak")),
    "citext": _pool("citext", "word", "Word", "WORD"),
    "boolean": _pool("boolean", "t", "f"),
    "integer": Pool("int", "numeric", _number, ("0", ("1", "1.00"), "-1", "2147483647")),
    "numeric": _pool(
        "numeric", ("1.0", "1.00"), "NaN", "0.1", "-0.1", "1e25", "10", canonical=_number
    ),
    "rounded": Pool("numeric(6,1)", "numeric(6,1)", _number, ("1.04", "2.26", "3"), "numeric"),
    "float8": _pool(
        "float8", ("0", "-0"), "NaN", "-Infinity", "0.1", "0.10000000000000002", canonical=_number
    ),
    "timestamptz": _pool(
        "timestamptz", ("2020-01-01 12:00+02", "2020-01-01 10:00Z"), "infinity", "0044-03-15 BC"
    ),
    "interval": _pool("interval", "1 day", "24 hours", "-1 mon", "0"),
    "bytea": _pool("bytea", "\\x", "\\x00", "\\x0000", "\\xff"),
    "jsonb": _pool(
        "jsonb",
        *("null", '"null"', "[[1], 2]", "[[1, 2]]", '{"é": 1, "zz": {"日": []}}'),
        ('{"a": 1, "b": 2}', '{"b": 2, "a": 1}'),
        canonical=_json,
    ),
    "int[]": _pool("int[]", "{}", "{1,2,3,4}", "{{1,2},{3,4}}", "[0:3]={1,2,3,4}", "{NULL}"),
    "numeric[]": Pool(
        "numeric[]", "int[]", _numbers, (("{1.0}", "{1}"), "{10}", ("{{1.00,2}}", "{{1,2}}"), "{}")
    ),
    "text[]": Pool("text[]", "varchar[]", str, ("{NULL}", '{"NULL"}', '{"a,b"}', "{a,b}")),
    "int4range": _pool("int4range", "empty", ("[1,3)", "[1,2]"), "(,)"),
    "mood": _pool("mood", "calm", "cross"),
}

ENUM = "mood"
"""The pool that only a case which renames its labels has."""


def _word(number: int) -> str:
    return f"w{number}x"


SERIES = {
    "int": Series("int", "int", _number),
    "bigint": Series("bigint", "numeric", _number, lambda n: str(n << 32)),
    "numeric": Series("numeric", "numeric", _number, lambda n: f"{n}.50"),
    "text": Series("text", "text", str, _word),
    "varchar": Series("varchar(8)", "text", str, _word),
    "citext": Series("citext", "citext", str, _word, folds=True),
    "nocase": Series("text COLLATE nocase", "text COLLATE nocase", str, _word, True, major=15),
    "uuid": Series("uuid", "uuid", str, lambda n: str(UUID(int=n))),
    "date": Series("date", "date", str, lambda n: str(date(2000, 1, 1) + timedelta(n))),
    "inet": Series("inet", "inet", str, lambda n: f"10.0.{n >> 8}.{n & 255}"),
    "range": Series("int4range", "int4range", str, lambda n: f"[{n},{n + 1})", False, False),
}

TEXT = Scalar("text", "text")
INTEGER = Scalar("int", "int")
