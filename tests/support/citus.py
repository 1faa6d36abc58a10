"""A Citus coordinator beside a plain server, and the ways to distribute `items`."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import pytest

from harness import citus
from harness.citus import Citus
from harness.servers import PASSWORD
from support.cluster import READER
from support.methods import CLIENT, LIVE, NATIVE, PUSH, SKETCH, STOCK, Method
from support.sides import Pair, Side
from support.tables import fill

COLUMNS = "id bigint PRIMARY KEY, title varchar(20), embedding vector(8)"
WIDE = COLUMNS.replace("(8)", "(96)")
BY_ID = "create_distributed_table('items', 'id', shard_count => 8)"
REFERENCE = "create_reference_table('items')"
ONE_SHARD = "create_distributed_table('items', NULL)"
LOCAL = "citus_add_local_table_to_metadata('items')"
_SETTINGS = {"search_path": "public, extensions", "statement_timeout": "120s"}


def methods(*chosen: Method) -> pytest.MarkDecorator:
    names = {SKETCH: "sketch", LIVE: "auto", NATIVE: "native", STOCK: "stock"}
    names |= {PUSH: "push", CLIENT: "client"}
    return pytest.mark.parametrize("how", chosen, ids=[names[how] for how in chosen])


each_method = methods(SKETCH, NATIVE, STOCK, PUSH, CLIENT)
each_live_method = methods(NATIVE, STOCK, PUSH, CLIENT)
each_side = pytest.mark.parametrize("sharded", ["local", "remote"])


def started(workers: int) -> Iterator[Citus]:
    if not citus.is_available():
        pytest.skip(citus.ABSENT)
    with Citus(workers, _SETTINGS) as nodes:
        nodes.coordinator.psql(f"""
            CREATE SCHEMA extensions; GRANT USAGE ON SCHEMA extensions TO PUBLIC;
            CREATE EXTENSION vector SCHEMA extensions; CREATE EXTENSION dblink SCHEMA extensions;
            CREATE EXTENSION robust_recon; CREATE ROLE {READER} LOGIN PASSWORD '{PASSWORD}';
            INSERT INTO pg_dist_authinfo VALUES (0, '{READER}', 'password={PASSWORD}')""")
        yield nodes
        assert [line for node in nodes.nodes for line in node.crashes()] == []


def wiped(nodes: Citus) -> closing[Side]:
    side = Side(nodes.coordinator, "postgres")
    # Citus has views of its own in that schema.
    side.run("DROP TABLE IF EXISTS items, parents, gathered CASCADE")
    side.run("DROP TYPE IF EXISTS mood")
    side.notices.clear()
    return closing(side)


def is_waiting(nodes: Citus) -> bool:
    waits = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    return any(node.psql(waits, "-At") for node in nodes.nodes)


def distribute(side: Side, by: str = BY_ID) -> None:
    side.run(f"SELECT {by}")
    if by != LOCAL:
        side.run("SELECT truncate_local_data_after_distributing_table('items')")
    side.notices.clear()


@dataclass
class Rig:
    """A coordinator, and a server without Citus."""

    citus: Side
    plain: Side

    def pair(self, sharded: str) -> Pair:
        return Pair.of(
            *((self.citus, self.plain) if sharded == "local" else (self.plain, self.citus))
        )

    def load(
        self,
        sharded: str,
        columns: str = COLUMNS,
        select: str = "id, title, x",
        by: str = BY_ID,
        **sizes: Any,
    ) -> Pair:
        pair = self.pair(sharded)
        pair.run(f"CREATE TABLE items ({columns})")
        fill(pair, select, **sizes)
        distribute(self.citus, by)
        return pair
