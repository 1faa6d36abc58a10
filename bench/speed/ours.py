"""robust_recon's jobs."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from psycopg import sql

from bench.speed.job import Answer, Job, Link, Rows, Transfer
from harness.layout import Connection

EXTENSIONS = ("vector", "dblink", "robust_recon")
# A keyless row is known by its first coordinates, so that timing leaves out printing the rest.
_PREFIX = 8
_PREFIX_SLACK = 0.01


@dataclass(frozen=True)
class _Reconciliation(Job):
    keyed: bool = True

    extensions: ClassVar[tuple[str, ...]] = EXTENSIONS

    @property
    def _mode(self) -> str:
        return "keyed" if self.keyed else "keyless"

    @property
    def _description(self) -> str:
        keyless = "" if self.keyed else ", key => '', ignore => 'id'"
        return self.table.arguments + keyless

    @property
    def _select(self) -> str:
        if self.keyed:
            return "SELECT kind, (key ->> 'id')::bigint"
        return f"SELECT kind, jsonb_path_query_array(data, '$.v[0 to {_PREFIX - 1}]')"

    def check(self, link: Link, found: Rows) -> Answer:
        if self.keyed:
            return super().check(link, found)
        right = self._matches(link.remote, self.table.remote.name, "missing", found)
        right &= self._matches(link.local, self.table.name, "extra", found)
        return Answer(len(found), right and all(kind != "changed" for kind, _ in found))

    def _matches(self, connection: Connection, table: str, kind: str, found: Rows) -> bool:
        """Whether the keyless rows of that kind are the planted ones, the changed included."""
        planted = self.table.planted()
        query = f"SELECT (v::real[])[:{_PREFIX}] FROM {table} WHERE id = ANY (%s)"
        ids = [*planted[kind].tolist(), *planted["changed"].tolist()]
        expected = np.array([row[0] for row in connection.execute(query, [ids])])
        reported = np.array([prefix for its_kind, prefix in found if its_kind == kind])
        if reported.shape != expected.shape:
            return False
        distances = np.linalg.norm(expected[:, None] - reported[None], axis=2)
        return bool(distances.min(axis=1).max() < _PREFIX_SLACK)


@dataclass(frozen=True)
class Diff(_Reconciliation):
    max_memory: str | None = None
    protocol: Literal["native", "stock"] | None = None
    """Left to the server unless given, as release 0.1.0 has no such setting."""

    @property
    def label(self) -> str:
        bound = f", recon.max_memory = {self.max_memory}" if self.max_memory else ""
        return f"{self.protocol or ''} diff, {self._mode}{bound}".strip()

    def prepare(self, link: Link) -> None:
        if self.max_memory:
            link.local.execute(f"SET recon.max_memory = {sql.quote(self.max_memory)}")
        if self.protocol:
            link.local.execute(f"SET recon.protocol = {self.protocol}")

    def check(self, link: Link, found: Rows) -> Answer:
        query = "SELECT round_trips, details ->> 'protocol' FROM recon.last_run()"
        [(round_trips, protocol)] = link.local.execute(query)
        if self.protocol not in (None, protocol):
            raise RuntimeError(f"its protocol was {protocol}")
        return replace(super().check(link, found), round_trips=round_trips)

    @property
    def query(self) -> str:
        """Its parameter is the peer."""
        return f"""{self._select} FROM recon.diff(%s, '{self.table.name}', {self._description},
                                                  remote_rel => '{self.table.remote.name}')"""

    def run(self, link: Link) -> Rows:
        return link.local.execute(self.query, [link.peer]).fetchall()


@dataclass(frozen=True)
class _Sketching(_Reconciliation):
    def _sketch(self, remote: Connection) -> Rows:
        capacity = self.table.differences
        if not self.keyed:
            # A changed row counts twice. So does a pair that drift splits: with `rerun` drift at
            # this tolerance, about one row in 2,000, for which this leaves twice the room.
            capacity = 2 * capacity + self.table.rows // 500
        query = f"""SELECT recon.sketch_table('{self.table.remote.name}', {self._description},
                                              capacity => {capacity})::bytea"""
        return remote.execute(query, binary=True).fetchall()

    def _receive(self, link: Link, sketch: Rows) -> None:
        link.local.execute("CREATE TEMP TABLE IF NOT EXISTS received (sketch recon.sketch)")
        link.local.execute("ALTER TABLE received ALTER sketch SET STORAGE EXTERNAL")
        link.local.execute("TRUNCATE received")
        link.local.execute("INSERT INTO received VALUES (%b::bytea::recon.sketch)", sketch[0])

    def _decode(self, link: Link) -> Rows:
        ignore = "" if self.keyed else ", ignore => 'id'"
        call = f"recon.decode((SELECT sketch FROM received), '{self.table.name}'{ignore})"
        return link.local.execute(f"{self._select} FROM {call}").fetchall()


@dataclass(frozen=True)
class Sketch(_Sketching):
    @property
    def label(self) -> str:
        return f"sketch_table, {self._mode}"

    def run(self, link: Link) -> Rows:
        return self._sketch(link.remote)

    def check(self, link: Link, found: Rows) -> Answer:
        self._receive(link, found)
        return super().check(link, self._decode(link))


@dataclass(frozen=True)
class Decode(_Sketching):
    @property
    def label(self) -> str:
        return f"decode, {self._mode}"

    def prepare(self, link: Link) -> None:
        if link.local.execute("SELECT to_regclass('received')").fetchone() == (None,):
            with link.remote_server.connect() as remote:
                self._receive(link, self._sketch(remote))

    def run(self, link: Link) -> Rows:
        return self._decode(link)


@dataclass(frozen=True)
class Sync(Transfer):
    extensions: ClassVar[tuple[str, ...]] = EXTENSIONS

    @property
    def label(self) -> str:
        return "sync into an empty table"

    def run(self, link: Link) -> Rows:
        query = f"""SELECT inserted FROM recon.sync(%s, 'inbox', {self.table.tolerance},
                                                    remote_rel => '{self.table.remote.name}')"""
        return link.local.execute(query, [link.peer]).fetchall()
