"""SQL that puts the vectors of one part in a common form, and measures between two of them."""

from dataclasses import dataclass

from psycopg import sql

from harness.layout import Part, Table

_EARTH_RADIUS = 6371008.7714
_MOST_ARRAY_DIMENSIONS = 6
_MOST_DENSE = 16_000
"""The longest `sparsevec` that pgvector casts to a `vector`."""

_PGVECTOR = {"vector", "halfvec", "sparsevec"}
_TOKENS = {"_vector", "_halfvec"}
_SHAPES = {"geometry", "geography"}
_BITS = {
    "bit": "{0}::varbit",
    "varbit": "{0}::varbit",
    "bytea": "('x' || encode({0}, 'hex'))::varbit",
    "int8": "{0}::int8::bit(64)::varbit",
}
_POSTGIS = """CASE WHEN GeometryType({0}::geometry) IN ('POINT', 'POINTM') THEN array_remove(
    ARRAY[ST_X({0}::geometry), ST_Y({0}::geometry), ST_Z({0}::geometry)], NULL) END"""
_IN_ORDER = """CASE WHEN {0} IS NOT NULL THEN ARRAY(
    SELECT x::float8 FROM unnest({0}) WITH ORDINALITY AS members(member, m),
        unnest(coalesce(member::real[], ARRAY[NULL::real])) WITH ORDINALITY AS numbers(x, n)
    ORDER BY m, n) END"""
_NUMBERS = {
    "point": "ARRAY[({0}::point)[0], ({0}::point)[1]]",
    **dict.fromkeys(_SHAPES, _POSTGIS),
    **dict.fromkeys(_PGVECTOR, "{0}::vector::real[]::float8[]"),
    **dict.fromkeys(_TOKENS, _IN_ORDER),
}

_DENSE_PAIRS = "SELECT unnest({r}) AS x, unnest({l}) AS y"
_SPARSE_PAIRS = r"""
    SELECT coalesce(a[2]::real::float8, 0) AS x, coalesce(b[2]::real::float8, 0) AS y
    FROM regexp_matches({r}::text, '(\d+):([-+.e\d]+)', 'g') AS a
    FULL JOIN regexp_matches({l}::text, '(\d+):([-+.e\d]+)', 'g') AS b ON a[1] = b[1]"""
_OVER_PAIRS = {
    "l2": "coalesce(sqrt(sum((x - y) * (x - y))), 0)",
    "l1": "coalesce(sum(abs(x - y)), 0)",
    "cosine": "1 - sum(x * y) / sqrt(sum(x * x) * sum(y * y))",
}
_DISTANCE = {
    "hamming": "bit_count({r} # {l})::float8",
    "sphere": f"""2 * {_EARTH_RADIUS} * asin(least(1, sqrt(sind(({{r}}[2] - {{l}}[2]) / 2) ^ 2
        + cosd({{r}}[2]) * cosd({{l}}[2]) * sind(({{r}}[1] - {{l}}[1]) / 2) ^ 2)))""",
}


@dataclass(frozen=True)
class Gauge:
    """The part numbered `n` has the columns `v`, `frame`, `size` and `spelling`, each with `n`.

    `v` is a `varbit` under Hamming distance, and else a `float8[]`, unless it is `native`: a
    `vector`, whose operator is far faster than `unnest`, or a `sparsevec`, which may fit no array.
    A vector has a `size` only if it has a position, and otherwise a `spelling`.
    """

    part: Part
    n: int
    native: str | None

    @classmethod
    def of(cls, part: Part, n: int, *tables: Table) -> "Gauge":
        """The gauge for a part of these tables."""
        types = {table[name].type for table in tables for name in part.columns}
        if types == {"sparsevec"} and part.metric in _OVER_PAIRS:
            return cls(part, n, "sparsevec")
        return cls(part, n, "vector" if types == {"vector"} and part.metric == "l2" else None)

    def read(self, table: Table) -> str:
        """The select list that takes the part from a table."""
        shapes = [table[name].exact for name in self.part.columns if table[name].type in _SHAPES]
        return f"""{self._position(table)} AS v{self.n}, {self._frame(table)} AS frame{self.n},
                   {shapes[0] if shapes else "NULL::text"} AS spelling{self.n}"""

    @property
    def stored(self) -> str:
        """The select list of the common form, over that of `read`."""
        n, size = self.n, self._size
        spelling = f"coalesce(spelling{n}, frame{n} || v{n}::text, 'NULL')"
        return f"""v{n}, frame{n}, {size} AS size{n},
                   CASE WHEN {size} IS NULL THEN {spelling} END AS spelling{n}"""

    @property
    def distance(self) -> str:
        """Between the rows `l` and `r`; NULL if they have none."""
        n, metric = self.n, self.part.metric
        pairs = _SPARSE_PAIRS if self.native == "sparsevec" else _DENSE_PAIRS
        if self.native == "vector":
            formula = "{r} <-> {l}"
        else:
            formula = _DISTANCE.get(metric) or f"(SELECT {_OVER_PAIRS[metric]} FROM ({pairs}) AS p)"
        return f"""CASE WHEN l.size{n} = r.size{n} AND l.frame{n} = r.frame{n}
                   THEN {formula.format(l=f"l.v{n}", r=f"r.v{n}")} END"""

    @property
    def near(self) -> str:
        """Whether `l` and `r` are equal in this part."""
        within = f"{self.distance} <= {sql.quote(self.part.tolerance)}"
        return f"coalesce({within}, l.spelling{self.n} = r.spelling{self.n}, false)"

    @property
    def strip(self) -> str:
        """A number that differs by at most 1 between rows that are near."""
        # Under l1 and l2 no coordinate differs by more than the distance.
        v, tolerance = f"v{self.n}", self.part.tolerance
        if self.part.metric not in {"l1", "l2"} or tolerance == 0 or self.native == "sparsevec":
            return "0"
        first = f"({v}::real[])[1]" if self.native else f"(SELECT unnest({v}) LIMIT 1)"
        width = sql.quote(tolerance * 1.001)
        return f"CASE WHEN size{self.n} > 0 THEN floor({first} / {width}) ELSE 0 END"

    def shown(self, row: str) -> str:
        """The vector of a row as numbers or bits; NULL if it is too long for that."""
        v = f"{row}.v{self.n}"
        numbers = f"{v}::vector::real[]::float8[]"
        if self.native == "sparsevec":
            return (
                f"CASE WHEN split_part({v}::text, '/', 2)::int <= {_MOST_DENSE} THEN {numbers} END"
            )
        return numbers if self.native else v

    @property
    def _size(self) -> str:
        v, is_cosine = f"v{self.n}", self.part.metric == "cosine"
        if self.native == "vector":
            return f"vector_dims({v})"
        if self.native:
            nonzero = f"strpos({v}::text, ':') > 0" if is_cosine else "true"
            return f"CASE WHEN {nonzero} THEN split_part({v}::text, '/', 2)::int END"
        if self.part.metric == "hamming":
            return f"nullif(length({v}), 0)"
        nonzero = f"0 <> ANY ({v})" if is_cosine else "true"
        return f"""CASE WHEN 'Infinity' > ALL ({v}) AND '-Infinity' < ALL ({v}) AND {nonzero}
                   THEN nullif(cardinality({v}), 0) END"""

    def _position(self, table: Table) -> str:
        columns = [table[name] for name in self.part.columns]
        if self.native:
            return f"{columns[0].quoted}::{self.native}"
        if len(columns) == 1:
            forms = _BITS if self.part.metric == "hamming" else _NUMBERS
            if columns[0].type in forms or columns[0].type.startswith("_"):
                return forms.get(columns[0].type, "{0}::float8[]").format(columns[0].quoted)
        return f"ARRAY[{', '.join(f'{column.quoted}::float8' for column in columns)}]::float8[]"

    def _frame(self, table: Table) -> str:
        """SQL for a text of what must be equal in two vectors, beside their number of elements.

        That is an array's shape, with its lower bounds at tolerance 0; and a point's SRID, its M,
        and its Z where that is no coordinate. Any other vector counts as a plain array.
        """
        column = table[self.part.columns[0]] if len(self.part.columns) == 1 else None
        if column and column.type in _SHAPES:
            point, is_flat = f"{column.quoted}::geometry", self.part.metric == "sphere"
            exact = [f"ST_M({point})", *([f"ST_Z({point})"] if is_flat else [])]
            return f"""CASE WHEN GeometryType({point}) IN ('POINT', 'POINTM')
                       THEN ROW(ST_SRID({point}), {", ".join(exact)})::text END"""
        if not column or not column.type.startswith("_"):
            return "''"
        # The first length follows from the others and the number of elements.
        array = column.quoted
        lengths = [f"array_length({array}, {n})" for n in range(2, _MOST_ARRAY_DIMENSIONS + 1)]
        if column.type in _TOKENS:
            # Members of one length are one more dimension.
            lengths.append(f"""(
                SELECT CASE WHEN min(size) = max(size) AND min(size) > 0 THEN min(size)::text
                            ELSE array_agg(size ORDER BY m)::text END
                FROM unnest({array}) WITH ORDINALITY AS members(member, m),
                     coalesce(vector_dims(member), 0) AS size)""")
        is_exact = self.part.tolerance == 0
        bounds = f"substring({array}::text FROM '^[^=]*=')" if is_exact else "NULL"
        return f"concat_ws(',', {', '.join(lengths)}, {bounds})"
