"""Splits a table into key, vector and other columns as the manual says, from the catalog alone."""

import re
from dataclasses import dataclass
from typing import Any

import psycopg
from psycopg import sql

Connection = psycopg.Connection[Any]

_MOST_DIMENSIONS = 6
"""Of an array, in PostgreSQL."""

_PGVECTOR = {"vector", "halfvec", "sparsevec"}
_BITS = {
    "bit": "{0}::varbit",
    "varbit": "{0}::varbit",
    "bytea": "('x' || encode({0}, 'hex'))::varbit",
    "int8": "{0}::int8::bit(64)::varbit",
}
_POSTGIS = """CASE WHEN GeometryType({0}::geometry) IN ('POINT', 'POINTM') THEN array_remove(
    ARRAY[ST_X({0}::geometry), ST_Y({0}::geometry), ST_Z({0}::geometry)], NULL) END"""
_NUMBERS = {
    "point": "ARRAY[({0}::point)[0], ({0}::point)[1]]",
    "geometry": _POSTGIS,
    "geography": _POSTGIS,
} | dict.fromkeys(_PGVECTOR, "{0}::vector::real[]::float8[]")
_CHOSEN_BY_DEFAULT = {"_float4", "_float8", "bit", "varbit", *_NUMBERS}

_COLUMNS = """
    WITH RECURSIVE resolved AS (
        SELECT attrelid, attnum, attname, atttypid AS type
        FROM pg_attribute WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped
        UNION ALL
        SELECT attrelid, attnum, attname, typbasetype
        FROM resolved JOIN pg_type ON oid = type WHERE typtype = 'd')
    SELECT attname, typname,
           pg_get_serial_sequence(attrelid::regclass::text, attname) IS NOT NULL,
           attnum = ANY (SELECT unnest((
               SELECT indkey::int2[] FROM pg_index
               WHERE indrelid = attrelid AND (indisprimary OR indisreplident)
               ORDER BY indisprimary DESC LIMIT 1)))
    FROM resolved JOIN pg_type ON oid = type WHERE typtype <> 'd' ORDER BY attnum"""


@dataclass(frozen=True)
class Column:
    """A column, with the name of its base type."""

    name: str
    type: str
    serial: bool
    in_key: bool

    @property
    def quoted(self) -> str:
        """The name as SQL."""
        return sql.Identifier(self.name).as_string()

    @property
    def exact(self) -> str:
        """SQL for a text that is the same just when two values are exactly equal."""
        if self.type in {"int2", "int4", "int8", "numeric"}:
            return f"trim_scale({self.quoted}::numeric)::text"
        if self.type in {"float4", "float8"}:
            return f"CASE WHEN {self.quoted} = 0 THEN '0' ELSE {self.quoted}::text END"
        if self.type == "_numeric":
            return rf"""regexp_replace({self.quoted}::text, '\.0+\M|(\.\d*[1-9])0+\M', '\1', 'g')"""
        return f'{self.quoted}::text COLLATE "C"'


def columns(connection: Connection, rel: str) -> dict[str, Column]:
    """The columns of a relation, by name and in order."""
    return {row[0]: Column(*row) for row in connection.execute(_COLUMNS, [rel])}


def names(column_list: str | None) -> list[str]:
    """The names in a list of SQL identifiers."""
    found = re.findall(r'"((?:[^"]|"")+)"|([^\s,]+)', column_list or "")
    return [quoted.replace('""', '"') or bare.lower() for quoted, bare in found]


@dataclass(frozen=True)
class Layout:
    """Which columns play which part."""

    key: list[str]
    vector: list[str]
    others: list[str]
    metric: str

    @classmethod
    def of(
        cls,
        table: dict[str, Column],
        vector: str | None,
        metric: str | None,
        key: str | None,
        ignore: str | None,
    ) -> "Layout":
        """The layout that these arguments give a table."""
        keys = [c.name for c in table.values() if c.in_key] if key is None else names(key)
        rest = [c for c in table.values() if c.name not in keys + names(ignore)]
        point = names(vector) or [c.name for c in rest if c.type in _CHOSEN_BY_DEFAULT]
        others = [c.name for c in rest if c.name not in point and (keys or not c.serial)]
        kind = table[point[0]].type if len(point) == 1 else ""
        default = "hamming" if kind in _BITS else "sphere" if kind == "geography" else "l2"
        return cls(keys, point, others, (metric or default).lower())

    def position(self, table: dict[str, Column]) -> str:
        """SQL for the vector: a `varbit` under Hamming distance, else a `float8[]`."""
        parts = [table[name] for name in self.vector]
        if len(parts) != 1:
            return f"ARRAY[{', '.join(f'{part.quoted}::float8' for part in parts)}]::float8[]"
        forms = _BITS if self.metric == "hamming" else _NUMBERS
        return forms.get(parts[0].type, "{0}::float8[]").format(parts[0].quoted)

    def frame(self, table: dict[str, Column], exactly: bool) -> str:
        """SQL for a text of what must be equal in two vectors, beside their number of elements.

        That is an array's shape, with its lower bounds if `exactly`; and a point's SRID, its M,
        and its Z where that is no coordinate. Any other vector counts as a plain array.
        """
        column = table[self.vector[0]] if len(self.vector) == 1 else None
        if column and column.type in {"geometry", "geography"}:
            point = f"{column.quoted}::geometry"
            exact = [f"ST_M({point})", *([f"ST_Z({point})"] if self.metric == "sphere" else [])]
            return f"""CASE WHEN GeometryType({point}) IN ('POINT', 'POINTM')
                       THEN ROW(ST_SRID({point}), {", ".join(exact)})::text END"""
        if not column or not column.type.startswith("_"):
            return "''"
        # The first length follows from the others and the number of elements.
        lengths = [f"array_length({column.quoted}, {n})" for n in range(2, _MOST_DIMENSIONS + 1)]
        bounds = f"substring({column.quoted}::text FROM '^[^=]*=')" if exactly else "NULL"
        return f"concat_ws(',', {', '.join(lengths)}, {bounds})"
