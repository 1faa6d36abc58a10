"""Splits a table into key, parts and other columns as the manual says, from the catalog alone."""

from dataclasses import dataclass, replace
from typing import Any

import psycopg
from psycopg import sql

from harness.arguments import Clause, clauses, names

Connection = psycopg.Connection[Any]

_CHOSEN_BY_DEFAULT = {
    *("_float4", "_float8", "point", "bit", "varbit"),
    *("vector", "halfvec", "sparsevec", "geometry", "geography"),
}
_METRICS = {**dict.fromkeys(("bit", "varbit", "bytea"), "hamming"), "geography": "sphere"}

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
               ORDER BY indisprimary DESC LIMIT 1))),
           ARRAY(SELECT source.attname::text FROM pg_attrdef AS d, pg_attribute AS source
                 WHERE (d.adrelid, d.adnum) = (resolved.attrelid, resolved.attnum)
                   AND source.attrelid = d.adrelid
                   AND strpos(d.adbin::text, format(':varattno %%s ', source.attnum)) > 0)
    FROM resolved JOIN pg_type ON oid = type WHERE typtype <> 'd' ORDER BY attnum"""


@dataclass(frozen=True)
class Column:
    """A column, with the name of its base type."""

    name: str
    type: str
    serial: bool
    in_key: bool
    sources: list[str]
    """The columns that it is generated from."""

    def is_generated_from(self, columns: list[str]) -> bool:
        """Whether it is generated from those alone."""
        return bool(self.sources) and set(self.sources) <= set(columns)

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
        if self.type == "jsonb":
            # Strings are matched whole, so that only numbers lose their zeros.
            zeros = r"""'("(?:[^"\\]|\\.)*")|\.0+\M|(\.\d*[1-9])0+\M'"""
            return rf"regexp_replace({self.quoted}::jsonb::text, {zeros}, '\1\2', 'g')"
        return f'{self.quoted}::text COLLATE "C"'


Table = dict[str, Column]


def columns(connection: Connection, rel: str) -> Table:
    """The columns of a relation, by name and in order."""
    return {row[0]: Column(*row) for row in connection.execute(_COLUMNS, [rel])}


def facing(table: Table, other: Table) -> Table:
    """A table whose `json` is taken for `jsonb` where the other has that."""
    binary = {column.name for column in other.values() if column.type == "jsonb"}
    return table | {name: replace(table[name], type="jsonb") for name in binary & table.keys()}


@dataclass(frozen=True)
class Part:
    """Columns that are compared by distance. A table without a vector has a part with none."""

    columns: list[str]
    metric: str
    tolerance: float


@dataclass(frozen=True)
class Layout:
    """Which columns play which part."""

    key: list[str]
    parts: list[Part]
    others: list[str]

    @classmethod
    def of(
        cls,
        table: Table,
        tolerance: float | None,
        vector: str | None,
        metric: str | None,
        key: str | None,
        ignore: str | None,
    ) -> "Layout":
        """The layout that these arguments give a table."""
        keys = [c.name for c in table.values() if c.in_key] if key is None else names(key)
        rest = [c for c in table.values() if c.name not in keys + names(ignore)]
        likely = [c.name for c in rest if c.type in _CHOSEN_BY_DEFAULT]
        default = [name for name in likely if not table[name].is_generated_from(likely)]

        def part(clause: Clause) -> Part:
            kind = table[clause.columns[0]].type if len(clause.columns) == 1 else ""
            inherits = clause.within is None
            name = clause.metric or (inherits and metric) or _METRICS.get(kind, "l2")
            within = tolerance if inherits else clause.within
            assert within is not None, "a part needs a tolerance"
            return Part(clause.columns, name.lower(), within)

        parts = [part(clause) for clause in clauses(vector) or [Clause(default)]]
        drifting = [name for part in parts for name in part.columns]
        others = [c for c in rest if c.name not in drifting and not c.is_generated_from(drifting)]
        return cls(keys, parts, [c.name for c in others if keys or not c.serial])
