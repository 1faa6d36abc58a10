"""Live runs on a table that is partitioned over postgres_fdw."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import ClassVar

from bench.speed.job import Answer, Job, Link, Rows
from bench.speed.ours import EXTENSIONS
from bench.speed.section import Section, Target
from bench.speed.tables import Table
from harness.proxy import Proxy
from harness.servers import HOST, SUPERUSER

_SHARDS = 8


@dataclass(frozen=True)
class Sharded(Job):
    """The local table lies in shards on its own server, which it reaches through a proxy.

    A repair is rolled back.
    """

    repairs: bool = False
    _proxy: list[tuple[ExitStack, Proxy]] = field(default_factory=list, compare=False)

    extensions: ClassVar[tuple[str, ...]] = (*EXTENSIONS, "postgres_fdw")

    @property
    def label(self) -> str:
        return f"{'sync' if self.repairs else 'diff'} over {_SHARDS} shards of postgres_fdw"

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
        arguments = f"""%s, 'sharded', {self.table.arguments}, key => 'id',
                        remote_rel => '{self.table.remote.name}'"""
        query = f"SELECT kind, (key ->> 'id')::bigint FROM recon.diff({arguments})"
        if self.repairs:
            query = (
                f"SELECT inserted, updated, deleted FROM recon.sync({arguments}, deletes => true)"
            )
        with link.local.transaction(force_rollback=True):
            return link.local.execute(query, [link.peer]).fetchall()

    def check(self, link: Link, found: Rows) -> Answer:
        planted = tuple(len(ids) for ids in self.table.planted().values())
        right = found == [planted] if self.repairs else super().check(link, found).right
        rows = sum(found[0]) if self.repairs else len(found)
        return Answer(rows, right, shard_bytes=self._proxy[0][1].total)

    def finish(self, link: Link) -> None:
        link.local.execute("SELECT postgres_fdw_disconnect_all(); DROP TABLE sharded")
        self._proxy.pop()[0].close()


def _bound(shard: int) -> str:
    return f"FOR VALUES WITH (MODULUS {_SHARDS}, REMAINDER {shard})"


def sections(large: Table) -> dict[str, Section]:
    def traffic(job: Sharded) -> Target:
        what = f"{job.label}: bytes to and from them, in thousandths of a copy"
        copy = large.rows * large.row_bytes
        return Target(what, (job,), lambda run: 1000 * run.answer.shard_bytes / copy, 5, 1)

    return {"fdw": Section([traffic(Sharded(large, repairs)) for repairs in (False, True)])}
