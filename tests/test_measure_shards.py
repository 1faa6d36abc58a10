"""`measure` of a local table whose shards each choose the rows that it needs."""

from contextlib import ExitStack, closing

import pytest
from support.checks import refused
from support.citus import Rig, distribute
from support.cluster import READER, Cluster
from support.coordinator import SLOWLY
from support.measuring import COLUMNS, ROW_BYTES, ROWS, assert_measured, select
from support.sides import Pair, Side, only

from harness.citus import Citus
from harness.proxy import Proxy


@only(18)
@pytest.mark.parametrize("release", [None, "0.1.0"])
def test_on_postgres_fdw(pair: Pair, cluster: Cluster, release: str | None) -> None:
    with ExitStack() as stack:
        shard = stack.enter_context(closing(cluster.side(18, "shard 0", release)))
        proxy = stack.enter_context(Proxy(shard.server.port))
        pair.remote.run(f"CREATE TABLE items ({COLUMNS}); INSERT INTO items {select(False)}")
        pair.local.run("CREATE EXTENSION postgres_fdw")
        pair.local.add_server("shard", shard, "postgres_fdw", READER, proxy)
        pair.local.run(f"""
            CREATE TABLE items ({COLUMNS}) PARTITION BY LIST ((id % 3));
            CREATE TABLE near PARTITION OF items FOR VALUES IN (2)""")
        for n in 0, 1:
            shard.run(f"CREATE TABLE part_{n} ({COLUMNS}); GRANT ALL ON part_{n} TO {READER}")
            pair.local.run(f"""CREATE FOREIGN TABLE part_{n} PARTITION OF items FOR VALUES IN ({n})
                               SERVER shard OPTIONS (batch_size '1000')""")
        pair.local.run(f"INSERT INTO items {select(True)}")
        for key in "id", "":
            proxy.reset()
            assert_measured(pair, key=key)
            assert (SLOWLY in pair.local.said("NOTICE")) == bool(release)
            assert (proxy.total < ROWS * ROW_BYTES / 4) == (not release)


def test_on_citus(rig: Rig, nodes: Citus) -> None:
    pair = rig.pair("local")
    for side in pair.local, pair.remote:
        side.run(f"CREATE TABLE items ({COLUMNS}); INSERT INTO items {select(side is pair.local)}")
    distribute(rig.citus, "create_distributed_table('items', 'id', shard_count => 3)")
    # Each of these would be taken for a neighbour, if the filter let it by.
    rig.citus.run("INSERT INTO items SELECT -1 - id, title, embedding FROM items")
    for key in "id", "":
        nodes.traffic()
        assert_measured(pair, key=key, filter="id >= 0")
        assert nodes.traffic() < ROWS * ROW_BYTES * 2 / 3


def test_the_step_takes_no_state_but_its_own(local: Side) -> None:
    for call in "_shortlist_row('', '', ROW(1))", "_shortlist_shards('', ROW(1))":
        with refused("22023"):
            local.run(f"SELECT recon.{call}")
