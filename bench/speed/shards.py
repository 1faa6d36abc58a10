"""Live runs on a table that is partitioned over postgres_fdw, or that Citus distributes."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import ClassVar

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


@dataclass(frozen=True)
class _Sharded(Job):
    """The local table is `sharded`. A repair is rolled back."""

    repairs: bool = False

    kind: ClassVar[str]

    @property
    def label(self) -> str:
        return f"{'sync' if self.repairs else 'diff'} over {_SHARDS} shards of {self.kind}"

    def _run_on(self, coordinator: Connection, peer: str) -> Rows:
        arguments = f"""%s, 'sharded', {self.table.arguments}, key => 'id',
                        remote_rel => '{self.table.remote.name}'"""
        query = f"SELECT kind, (key ->> 'id')::bigint FROM recon.diff({arguments})"
        if self.repairs:
            query = (
                f"SELECT inserted, updated, deleted FROM recon.sync({arguments}, deletes => true)"
            )
        with coordinator.transaction(force_rollback=True):
            return coordinator.execute(query, [peer]).fetchall()

    def _answer(self, link: Link, found: Rows, shard_bytes: int) -> Answer:
        planted = tuple(len(ids) for ids in self.table.planted().values())
        right = found == [planted] if self.repairs else Job.check(self, link, found).right
        return Answer(sum(found[0]) if self.repairs else len(found), right, shard_bytes=shard_bytes)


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


def sections(large: Table) -> dict[str, Section]:
    def traffic(job: _Sharded) -> Target:
        what = f"{job.label}: bytes to and from them, in thousandths of a copy"
        copy = large.rows * large.row_bytes
        return Target(what, (job,), lambda run: 1000 * run.answer.shard_bytes / copy, 5, 1)

    kinds: dict[str, type[_Sharded]] = {"fdw": Foreign}
    if citus.is_available():
        kinds["citus"] = Distributed
    return {
        name: Section([traffic(kind(large, repairs)) for repairs in (False, True)])
        for name, kind in kinds.items()
    }
