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

from harness.layout import Connection, Layout, Table, columns, facing
from harness.parts import Gauge

_SETTINGS = """
    SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL bytea_output = 'hex';
    SET LOCAL IntervalStyle = 'postgres'; SET LOCAL extra_float_digits = 1;
    SET LOCAL work_mem = '256MB'; SET LOCAL jit = off"""


@dataclass(frozen=True)
class Difference:
    """One row of the answer. `others` and `vector` are the remote row's, unless it is extra.

    `distance` and `vector` are those of the first part.
    """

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
    tolerance: float | None,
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
        ours, theirs = facing(ours, theirs), facing(theirs, ours)
        layout = Layout.of(ours, tolerance, vector, metric, key, ignore)
        gauges = [Gauge.of(part, n, ours, theirs) for n, part in enumerate(layout.parts)]
        judge = _Judge(local, layout, gauges)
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
    """The queries. In all of them `l` is a local row and `r` a remote one."""

    connection: Connection
    layout: Layout
    gauges: list[Gauge]

    def rows(self, table: Table, rel: str, identity: list[str], predicate: str | None) -> str:
        """SQL for a table in the common form."""
        key = ", ".join(f"{sql.quote(name)}, {table[name].quoted}" for name in self.layout.key)

        def exact(parts: list[str]) -> str:
            texts = (f"({table[name].exact})::text || ''" for name in parts)
            return f"ARRAY[{', '.join(texts)}]::text[]"

        return f"""
            SELECT row_number() OVER () AS n, key, identity, others,
                   {", ".join(gauge.stored for gauge in self.gauges)}
            FROM (SELECT json_build_object({key}) AS key,
                         {f"{exact(identity)}::text" if identity else "NULL::text"} AS identity,
                         {exact(self.layout.others)} AS others,
                         {", ".join(gauge.read(table) for gauge in self.gauges)}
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
            SELECT coalesce(r.key, l.key), {self.gauges[0].distance}, l.others, r.others,
                   ARRAY[{", ".join(gauge.near for gauge in self.gauges)}],
                   CASE WHEN r.n IS NULL THEN {self._shown("l")} ELSE {self._shown("r")} END
            FROM l FULL JOIN r USING (identity)
            WHERE l.others IS DISTINCT FROM r.others OR NOT {self._near}""")
        answer = []
        for key, distance, ours, theirs, nears, vector in found:
            kind, changed = "missing" if ours is None else "extra", None
            if ours is not None and theirs is not None:
                values = zip(self.layout.others, ours, theirs, strict=True)
                kind, changed = "changed", [name for name, a, b in values if a != b]
                for part, near in zip(self.layout.parts, nears, strict=True):
                    changed += [] if near else part.columns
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
        strip = self.gauges[0].strip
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
    def _near(self) -> str:
        return f"({' AND '.join(gauge.near for gauge in self.gauges)})"

    def _shown(self, table: str) -> str:
        return self.gauges[0].shown(table)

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
