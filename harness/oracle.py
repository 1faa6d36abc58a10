"""The differences between two tables, by brute force in SQL that never calls the extension.

Both tables are copied into temporary tables of one form on the local connection, and joined there.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from psycopg import sql
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from harness.layout import Column, Connection, Layout, columns

_EARTH_RADIUS = 6371008.7714
_SETTINGS = """
    SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL bytea_output = 'hex';
    SET LOCAL IntervalStyle = 'postgres'; SET LOCAL extra_float_digits = 1;
    SET LOCAL work_mem = '256MB'; SET LOCAL jit = off"""

_OVER_PAIRS = "(SELECT {} FROM (SELECT unnest(r.v) AS x, unnest(l.v) AS y) AS pairs)"
_DISTANCE = {
    "l2": _OVER_PAIRS.format("sqrt(sum((x - y) * (x - y)))"),
    "l1": _OVER_PAIRS.format("sum(abs(x - y))"),
    "cosine": _OVER_PAIRS.format("1 - sum(x * y) / sqrt(sum(x * x) * sum(y * y))"),
    "hamming": "bit_count(r.v # l.v)::float8",
    "sphere": f"""2 * {_EARTH_RADIUS} * asin(least(1, sqrt(sind((r.v[2] - l.v[2]) / 2) ^ 2
        + cosd(r.v[2]) * cosd(l.v[2]) * sind((r.v[1] - l.v[1]) / 2) ^ 2)))""",
}


@dataclass(frozen=True)
class Difference:
    """One row of the answer. `others` and `vector` are the remote row's, unless it is extra."""

    kind: str
    key: dict[str, Any] | None
    distance: float | None
    columns: list[str] | None
    others: dict[str, str | None]
    vector: list[float] | str | None


def differences(
    local: Connection,
    remote: Connection,
    rel: str,
    tolerance: float,
    *,
    vector: str | None = None,
    metric: str | None = None,
    key: str | None = None,
    ignore: str | None = None,
    filter: str | None = None,
    remote_rel: str | None = None,
    count_copies: bool = False,
    twin: str | None = None,
) -> list[Difference]:
    """What `recon.diff` must return for the same arguments; with `count_copies`, `recon.decode`.

    `twin` only saves time when keyless. It names a unique column that both copies of a row
    share, so that rows which are near their twin need no search.
    """
    remote_rel = remote_rel or rel
    with _scratch(local), _scratch(remote):
        ours, theirs = columns(local, rel), columns(remote, remote_rel)
        layout = Layout.of(ours, vector, metric, key, ignore)
        types = {table[name].type for table in (ours, theirs) for name in layout.vector}
        judge = _Judge(local, layout, tolerance, types == {"vector"} and layout.metric == "l2")
        identity = layout.key or ([twin] if twin else [])
        judge.load(
            judge.rows(ours, rel, identity, filter),
            remote,
            judge.rows(theirs, remote_rel, identity, filter),
        )
        return judge.keyed() if layout.key else judge.keyless(count_copies)


@contextmanager
def _scratch(connection: Connection) -> Iterator[None]:
    with connection.transaction(force_rollback=True):
        connection.execute(_SETTINGS)
        yield


@dataclass(frozen=True)
class _Judge:
    """The queries. In all of them `l` is a local row and `r` a remote one.

    With `pgvector`, distances come from its operator, which is far faster than `unnest`.
    """

    connection: Connection
    layout: Layout
    tolerance: float
    pgvector: bool

    def rows(
        self, table: dict[str, Column], rel: str, identity: list[str], predicate: str | None
    ) -> str:
        """SQL for a table in the common form. A vector has a `size` only if it has a position."""
        position = self.layout.position(table)
        if self.pgvector:
            position, size = table[self.layout.vector[0]].quoted + "::vector", "vector_dims(v)"
        elif self.layout.metric == "hamming":
            size = "nullif(length(v), 0)"
        else:
            nonzero = "0 <> ANY (v)" if self.layout.metric == "cosine" else "true"
            size = f"""CASE WHEN 'Infinity' > ALL (v) AND '-Infinity' < ALL (v) AND {nonzero}
                       THEN nullif(cardinality(v), 0) END"""
        shapes = [c for c in self.layout.vector if table[c].type in {"geometry", "geography"}]
        spelling = table[shapes[0]].exact if shapes else "NULL::text"
        key = ", ".join(f"{sql.quote(name)}, {table[name].quoted}" for name in self.layout.key)

        def exact(parts: list[str]) -> str:
            return f"ARRAY[{', '.join(table[name].exact for name in parts)}]::text[]"

        return f"""
            SELECT row_number() OVER () AS n, key, identity, others, v, {size} AS size, frame,
                   CASE WHEN {size} IS NULL THEN coalesce(spelling, v::text, 'NULL') END AS spelling
            FROM (SELECT json_build_object({key}) AS key,
                         {f"{exact(identity)}::text" if identity else "NULL::text"} AS identity,
                         {exact(self.layout.others)} AS others,
                         {position} AS v, {spelling} AS spelling,
                         {self.layout.frame(table, self.tolerance == 0)} AS frame
                  FROM {rel} WHERE {predicate or "true"} OFFSET 0) AS source"""

    def load(self, local_rows: str, remote: Connection, remote_rows: str) -> None:
        """Fills the temporary tables `l` and `r`."""
        # Compressing vectors would take longer than all the rest.
        inline = "WITH (toast_tuple_target = 8160)"
        self.connection.execute(f"CREATE TEMP TABLE l {inline} AS {local_rows}")
        self.connection.execute(f"CREATE TEMP TABLE r (LIKE l) {inline}")
        with (
            remote.cursor().copy(f"COPY ({remote_rows}) TO STDOUT (FORMAT binary)") as source,
            self.connection.cursor().copy("COPY r FROM STDIN (FORMAT binary)") as sink,
        ):
            for block in source:
                sink.write(block)
        self.connection.execute("ANALYZE l (n, identity), r (n, identity)")

    def keyed(self) -> list[Difference]:
        """Joins the two sides by key."""
        found = self.connection.execute(f"""
            SELECT coalesce(r.key, l.key), {self._distance}, {self._near}, l.others, r.others,
                   CASE WHEN r.n IS NULL THEN {self._shown("l")} ELSE {self._shown("r")} END
            FROM l FULL JOIN r USING (identity)
            WHERE l.others IS DISTINCT FROM r.others OR NOT {self._near}""")
        answer = []
        for key, distance, near, ours, theirs, vector in found:
            kind, changed = "missing" if ours is None else "extra", None
            if ours is not None and theirs is not None:
                values = zip(self.layout.others, ours, theirs, strict=True)
                kind, changed = "changed", [name for name, a, b in values if a != b]
                changed += [] if near else self.layout.vector
            others = self._named(ours if theirs is None else theirs)
            answer.append(Difference(kind, key, distance, changed, others, vector))
        return answer

    def keyless(self, count_copies: bool) -> list[Difference]:
        """Searches the other side for each row that is not near its twin."""
        self.connection.execute(f"""
            CREATE TEMP TABLE settled AS SELECT identity FROM l JOIN r USING (identity)
            WHERE l.others = r.others AND {self._near};
            CREATE TEMP TABLE open_l AS
            SELECT * FROM l WHERE NOT EXISTS (SELECT FROM settled WHERE identity = l.identity);
            CREATE TEMP TABLE open_r AS
            SELECT * FROM r WHERE NOT EXISTS (SELECT FROM settled WHERE identity = r.identity)""")
        if count_copies:
            matched_l, matched_r = _one_to_one(self._near_pairs("open_l", "open_r"))
        else:
            matched_l = [n for n, _ in self._near_pairs("open_l", "r")]
            matched_r = [n for _, n in self._near_pairs("l", "open_r")]
        return self._left("missing", "open_r", matched_r) + self._left("extra", "open_l", matched_l)

    def _near_pairs(self, left: str, right: str) -> list[tuple[int, int]]:
        # Under l1 and l2 no coordinate differs by more than the distance, so near rows lie in
        # the same or adjacent strips of the first coordinate.
        strips = self.layout.metric in {"l1", "l2"} and self.tolerance > 0
        first = "(v::real[])[1]" if self.pgvector else "(SELECT unnest(v) LIMIT 1)"
        width = sql.quote(self.tolerance * 1.001)
        strip = f"CASE WHEN size > 0 THEN floor({first} / {width}) ELSE 0 END" if strips else "0"
        return self.connection.execute(f"""
            WITH a AS MATERIALIZED (SELECT *, {strip} AS strip FROM {left}),
                 b AS MATERIALIZED (SELECT *, {strip} AS strip FROM {right})
            SELECT l.n, r.n FROM a AS l, b AS r, generate_series(-1, 1) AS step
            WHERE l.others = r.others AND l.strip = r.strip + step AND {self._near}""").fetchall()

    def _left(self, kind: str, table: str, matched: list[int]) -> list[Difference]:
        query = f"""SELECT others, {self._shown(table)} FROM {table}
                    WHERE n NOT IN (SELECT unnest(%s::int8[]))"""
        found = self.connection.execute(query, [matched])
        return [Difference(kind, None, None, None, self._named(row[0]), row[1]) for row in found]

    @property
    def _distance(self) -> str:
        formula = "r.v <-> l.v" if self.pgvector else _DISTANCE[self.layout.metric]
        return f"CASE WHEN l.size = r.size AND l.frame = r.frame THEN {formula} END"

    @property
    def _near(self) -> str:
        within = f"{self._distance} <= {sql.quote(self.tolerance)}"
        return f"coalesce({within}, l.spelling = r.spelling, false)"

    def _shown(self, table: str) -> str:
        return f"{table}.v::real[]::float8[]" if self.pgvector else f"{table}.v"

    def _named(self, others: list[str | None]) -> dict[str, str | None]:
        return dict(zip(self.layout.others, others, strict=True))


def _one_to_one(pairs: list[tuple[int, int]]) -> tuple[list[int], list[int]]:
    """The rows of each side that a largest matching pairs off."""
    if not pairs:
        return [], []
    ours, theirs = np.array(pairs, dtype=np.int32).T
    partner = maximum_bipartite_matching(csr_array((np.ones(len(pairs)), (ours, theirs))), "column")
    matched = np.flatnonzero(partner >= 0)
    return matched.tolist(), partner[matched].tolist()
