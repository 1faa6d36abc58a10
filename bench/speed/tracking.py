"""The jobs and the sections that measure tracked tables."""

import random
from dataclasses import dataclass, replace
from tempfile import NamedTemporaryFile
from typing import ClassVar

from bench.speed.job import Answer, Job, Link, Rows
from bench.speed.measure import Measurement
from bench.speed.ours import EXTENSIONS, Diff
from bench.speed.section import Section, Target, ratio_in_turns, time_ratio, times_as_fast
from bench.speed.tables import Documents, Table
from harness.layout import Connection

_PENDING = 1000
_CLIENTS = 8
_UPDATES = 2500
"""Those of each client in one run."""


def _track(connection: Connection, name: str, table: Table, build: bool = True) -> None:
    connection.execute(f"SELECT recon.track('{name}', {table.arguments}, build => {build})")


def _untrack(connection: Connection) -> None:
    connection.execute("SELECT recon.untrack(rel) FROM recon.tracked")
    connection.execute("VACUUM FULL recon.tracking")


@dataclass(frozen=True)
class _Tracking(Job):
    extensions: ClassVar[tuple[str, ...]] = EXTENSIONS

    def finish(self, link: Link) -> None:
        _untrack(link.local)
        _untrack(link.remote)


@dataclass(frozen=True)
class TrackedDiff(Diff, _Tracking):
    """On each side, `pending` rows all over the table were written since the last refresh."""

    pending: int = _PENDING

    @property
    def label(self) -> str:
        return f"tracked diff, {self.pending:,} writes pending"

    def prepare(self, link: Link) -> None:
        for connection, name in (
            (link.local, self.table.name),
            (link.remote, self.table.remote.name),
        ):
            if not connection.execute("TABLE recon.tracked").fetchall():
                _track(connection, name, self.table)
            connection.execute("SELECT recon.refresh()")
            ids = random.sample(range(self.table.rows), self.pending)
            connection.execute(f"UPDATE {name} SET id = id WHERE id = ANY (%s::int8[])", [ids])

    def finish(self, link: Link) -> None:
        super().finish(link)
        # Its writes would make every later scan of the tables test each row's visibility.
        link.local.execute(f"VACUUM {self.table.name}")
        link.remote.execute(f"VACUUM {self.table.remote.name}")

    def check(self, link: Link, found: Rows) -> Answer:
        [(used,)] = link.local.execute("SELECT details ->> 'tracked' FROM recon.last_run()")
        if used != "both":
            raise RuntimeError(f"the tracking that it used was {used}")
        answer = super().check(link, found)
        explain = f"EXPLAIN (ANALYZE, BUFFERS, FORMAT json) {self.query}"
        [([explained],)] = link.local.execute(explain, [link.peer])
        buffers = sum(explained["Plan"][f"Shared {how} Blocks"] for how in ("Hit", "Read"))
        return replace(answer, buffers=buffers)


@dataclass(frozen=True)
class Track(_Tracking):
    @property
    def label(self) -> str:
        return "track"

    def prepare(self, link: Link) -> None:
        _untrack(link.local)

    def run(self, link: Link) -> Rows:
        _track(link.local, self.table.name, self.table)
        return []

    def check(self, link: Link, found: Rows) -> Answer:
        [(right, stored)] = link.local.execute(f"""
            SELECT usable AND rows = (SELECT count(*) FROM {self.table.name}),
                   pg_total_relation_size('recon.tracking') FROM recon.tracked""")
        return Answer(0, right, stored=stored)


@dataclass(frozen=True)
class _Writing(_Tracking):
    """Writes to a local table of its own, in turns with the same job untracked."""

    tracked: bool = True

    @property
    def rival(self) -> Job:
        return replace(self, tracked=not self.tracked)

    @property
    def _state(self) -> str:
        return "tracked" if self.tracked else "untracked"

    def finish(self, link: Link) -> None:
        link.local.execute("DROP TABLE IF EXISTS inbox, updated")
        super().finish(link)

    def _pending(self, link: Link) -> int:
        [(pending,)] = link.local.execute("SELECT coalesce(sum(pending), 0) FROM recon.tracked")
        return int(pending)


@dataclass(frozen=True)
class BulkInsert(_Writing):
    columns: str = "id, v"

    @property
    def label(self) -> str:
        return f"bulk insert of ({self.columns}), {self._state}"

    def prepare(self, link: Link) -> None:
        link.local.execute(f"""DROP TABLE IF EXISTS inbox;
            CREATE TABLE inbox AS SELECT {self.columns} FROM {self.table.name} WITH NO DATA;
            ALTER TABLE inbox ADD PRIMARY KEY (id)""")
        if self.tracked:
            tolerance = self.table.tolerance if "v" in self.columns else 0
            link.local.execute(f"SELECT recon.track('inbox', {tolerance})")
        link.local.execute("CHECKPOINT")

    def run(self, link: Link) -> Rows:
        insert = f"INSERT INTO inbox SELECT {self.columns} FROM {self.table.name}"
        return [(link.local.execute(insert).rowcount,)]

    def check(self, link: Link, found: Rows) -> Answer:
        return Answer(found[0][0], self._pending(link) == found[0][0] * self.tracked)


@dataclass(frozen=True)
class Updates(_Writing):
    """Each is a transaction that gives a random row its vector again, by a prepared statement."""

    @property
    def label(self) -> str:
        return f"single-row updates from {_CLIENTS} clients, {self._state}"

    def prepare(self, link: Link) -> None:
        if link.local.execute("SELECT to_regclass('updated')").fetchone() == (None,):
            link.local.execute(f"""CREATE TABLE updated AS TABLE {self.table.name};
                                   ALTER TABLE updated ADD PRIMARY KEY (id)""")
        _untrack(link.local)
        if self.tracked:
            _track(link.local, "updated", self.table, build=False)

    def run(self, link: Link) -> Rows:
        options = ["-n", "-M", "prepared", "-c", str(_CLIENTS), "-t", str(_UPDATES)]
        with NamedTemporaryFile("w") as script:
            script.write(f"\\set id random(0, {self.table.rows})\n")
            script.write("UPDATE updated SET v = v WHERE id = :id;\n")
            script.flush()
            link.local_server.client("pgbench", *options, "-f", script.name)
        return []

    def check(self, link: Link, found: Rows) -> Answer:
        return Answer(_CLIENTS * _UPDATES, (self._pending(link) > 0) == self.tracked)


def sections(small: Table, large: Table) -> dict[str, Section]:
    """The table of documents has twice the rows of `small`."""

    def lead(job: TrackedDiff, must: float, aim: float) -> Target:
        t = job.table
        what = (
            f"{t.rows:,} × {t.contents}, {t.drift}, {t.differences} differ, {job.pending:,} pending"
        )
        return Target(f"diff of {what}: times as fast", (job, Diff(t)), times_as_fast, must, aim)

    def buffers(job: TrackedDiff) -> Target:
        what = f"that diff, {job.table.rows:,} rows: buffers that the local side reads"
        return Target(what, (job,), lambda run: run.answer.buffers)

    def insert(job: BulkInsert) -> Target:
        what = f"bulk insert of ({job.columns}): × the time"
        return Target(what, (job, job.rival), ratio_in_turns, 1.6, 1.2)

    def storage(run: Measurement) -> float:
        return run.answer.stored / large.rows

    main, updates = TrackedDiff(large), Updates(large)
    sizes = main, TrackedDiff(small)
    return {
        "tracked-diff": Section(
            [
                lead(main, 20, 100),
                Target("that diff: ten times the rows, × the time", sizes, time_ratio, 2, 1.2),
                *map(buffers, sizes),
            ]
        ),
        "tracked-equal": Section(
            [lead(TrackedDiff(replace(large, differences=0), pending=0), 50, 200)]
        ),
        "tracked-drift": Section(
            [lead(TrackedDiff(replace(large, drift=drift)), 1, 5) for drift in ("fp16", "int8")]
        ),
        "tracked-documents": Section([lead(TrackedDiff(Documents(2 * small.rows)), 20, 100)]),
        "tracked-insert": Section([insert(BulkInsert(large, columns=c)) for c in ("id, v", "id")]),
        "tracked-updates": Section(
            [
                Target(
                    f"single-row updates from {_CLIENTS} clients: × the rate",
                    (updates.rival, updates),
                    ratio_in_turns,
                    0.85,
                    0.95,
                )
            ]
        ),
        "tracked-build": Section(
            [
                Target(
                    "track: × the time of a diff", (Track(large), Diff(large)), time_ratio, 4, 2
                ),
                Target("bytes stored a row, with a bigint key", (Track(large),), storage, 120, 60),
            ]
        ),
    }
