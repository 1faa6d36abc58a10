"""Live runs on a table that is partitioned over postgres_fdw, or that Citus distributes."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, get_args

from bench.speed.job import Answer, Job, Link, Rows
from bench.speed.ours import EXTENSIONS
from bench.speed.section import Section, Target
from bench.speed.tables import Table
from harness import citus
from harness.citus import Citus
from harness.layout import Connection
from harness.proxy import Proxy
from harness.servers import HOST, SUPERUSER

_SHARDS = 8

Call = Literal["diff", "sync", "measure"]
CALLS: tuple[Call, ...] = get_args(Call)


@dataclass(frozen=True)
class _Sharded(Job):
    """The local table is `sharded`. A repair is rolled back."""

    call: Call = "diff"

    kind: ClassVar[str]

    @property
    def label(self) -> str:
        return f"{self.call} over {_SHARDS} shards of {self.kind}"

    def _run_on(self, coordinator: Connection, peer: str) -> Rows:
        sides = f"%s, 'sharded', key => 'id', remote_rel => '{self.table.remote.name}'"
        live = f"{sides}, {self.table.arguments}"
        query = {
            "diff": f"SELECT kind, (key ->> 'id')::bigint FROM recon.diff({live})",
            "sync": f"SELECT inserted, updated, deleted FROM recon.sync({live}, deletes => true)",
            "measure": f"""SELECT (details ->> 'twins')::int, rows_sampled, drift_p99
                           FROM recon.measure({sides})""",
        }
        with coordinator.transaction(force_rollback=True):
            return coordinator.execute(query[self.call], [peer]).fetchall()

    def _answer(self, link: Link, found: Rows, shard_bytes: int) -> Answer:
        match self.call:
            case "diff":
                answer = Job.check(self, link, found)
            case "sync":
                planted = tuple(len(ids) for ids in self.table.planted().values())
                answer = Answer(sum(found[0]), found == [planted])
            case "measure":
                [(twins, sampled, drift)] = found
                answer = Answer(twins, twins > 0.9 * sampled and drift < self.table.tolerance)
        return replace(answer, shard_bytes=shard_bytes)


@dataclass(frozen=True)
class Foreign(_Sharded):
    """The shards lie on the local server, which reaches them through a proxy."""

    _proxy: list[tuple[ExitStack, Proxy]] = field(default_factory=list, compare=False)

    extensions: ClassVar[tuple[str, ...]] = (*EXTENSIONS, "postgres_fdw")
    kind: ClassVar[str] = "postgres_fdw"

    def prepare(self, link: Link) -> None:
        if not self._proxy:
            stack = ExitStack()
            self._proxy.append((stack, stack.enter_context(Proxy(link.local_server.port))))
            self._load(link)
            self._link(link)
        self._proxy[0][1].reset()

    def _load(self, link: Link) -> None:
        name, columns = self.table.name, self.table.columns
        if link.local.execute("SELECT to_regclass(%s)", [f"{name}_0"]).fetchone() != (None,):
            return
        with link.local.transaction():
            link.local.execute(f"""CREATE TABLE {name}_shards ({columns}, PRIMARY KEY (id))
                                   PARTITION BY HASH (id)""")
            for n in range(_SHARDS):
                link.local.execute(
                    f"CREATE TABLE {name}_{n} PARTITION OF {name}_shards {_bound(n)}"
                )
            link.local.execute(f"INSERT INTO {name}_shards TABLE {name}")
        link.local.execute(f"VACUUM (ANALYZE) {name}_shards (id)")

    def _link(self, link: Link) -> None:
        port = self._proxy[0][1].port
        link.local.execute(f"""DROP TABLE IF EXISTS sharded;
            CREATE TABLE sharded ({self.table.columns}) PARTITION BY HASH (id)""")
        for n in range(_SHARDS):
            link.local.execute(f"""
                DROP SERVER IF EXISTS shard_{n} CASCADE;
                CREATE SERVER shard_{n} FOREIGN DATA WRAPPER postgres_fdw
                    OPTIONS (host '{HOST}', port '{port}', dbname 'postgres', extensions 'vector');
                CREATE USER MAPPING FOR PUBLIC SERVER shard_{n} OPTIONS (user '{SUPERUSER}');
                CREATE FOREIGN TABLE sharded_{n} PARTITION OF sharded {_bound(n)}
                    SERVER shard_{n} OPTIONS (table_name '{self.table.name}_{n}')""")

    def run(self, link: Link) -> Rows:
        return self._run_on(link.local, link.peer)

    def check(self, link: Link, found: Rows) -> Answer:
        return self._answer(link, found, self._proxy[0][1].total)

    def finish(self, link: Link) -> None:
        link.local.execute("SELECT postgres_fdw_disconnect_all(); DROP TABLE sharded")
        self._proxy.pop()[0].close()


@dataclass(frozen=True)
class Distributed(_Sharded):
    """On a coordinator of its own, with two workers."""

    _running: list[tuple[ExitStack, Citus]] = field(default_factory=list, compare=False)

    kind: ClassVar[str] = "Citus"

    def prepare(self, link: Link) -> None:
        if not self._running:
            stack = ExitStack()
            self._running.append((stack, stack.enter_context(Citus())))
            self._load()
        self._running[0][1].traffic()

    def _load(self) -> None:
        with self._running[0][1].coordinator.connect() as coordinator:
            for extension in EXTENSIONS:
                coordinator.execute(f"CREATE EXTENSION {extension}")
            self.table.load(coordinator)
            for statement in (
                f"ALTER TABLE {self.table.name} RENAME TO sharded",
                f"SELECT create_distributed_table('sharded', 'id', shard_count => {_SHARDS})",
                "SELECT truncate_local_data_after_distributing_table('sharded')",
                "VACUUM (ANALYZE) sharded (id)",
            ):
                coordinator.execute(statement)

    def run(self, link: Link) -> Rows:
        with self._running[0][1].coordinator.connect() as coordinator:
            return self._run_on(coordinator, link.peer)

    def check(self, link: Link, found: Rows) -> Answer:
        return self._answer(link, found, self._running[0][1].traffic())

    def finish(self, link: Link) -> None:
        self._running.pop()[0].close()


def _bound(shard: int) -> str:
    return f"FOR VALUES WITH (MODULUS {_SHARDS}, REMAINDER {shard})"


def kinds() -> dict[str, type[_Sharded]]:
    """Those that can run here, by the names of their sections."""
    return {"fdw": Foreign, "citus": Distributed} if citus.is_available() else {"fdw": Foreign}


def sections(large: Table) -> dict[str, Section]:
    def traffic(job: _Sharded) -> Target:
        what = f"{job.label}: bytes to and from them, in thousandths of a copy"
        copy = large.rows * large.row_bytes
        limits = () if job.call == "measure" else (5, 1)
        return Target(what, (job,), lambda run: 1000 * run.answer.shard_bytes / copy, *limits)

    return {
        name: Section([traffic(kind(large, call)) for call in CALLS])
        for name, kind in kinds().items()
    }
