"""A table partitioned over postgres_fdw: a coordinator and two shards on servers of their own."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass

import pytest
from support.checks import agree, assert_same, reconcile, refused, written
from support.cluster import EXTENSION, READER, Cluster
from support.methods import LIVE, SKETCH
from support.real_data import Options, binary_size
from support.sides import PATIENCE, Pair, Side, both_protocols, eventually, in_background, only
from support.tables import PLANTED, TOLERANCE, fill

from harness.proxy import Proxy

ROWS = 4_000
COLUMNS = "id bigint, title text, embedding real[]"
OPTIONS: Options = {"key": "id", "capacity": 30}


@dataclass
class Sharded:
    """`pair.local` is the coordinator, and `pair.remote` holds a plain copy."""

    pair: Pair
    shards: list[Side]
    proxies: list[Proxy]

    @property
    def reversed(self) -> Pair:
        """The sides with the coordinator as the remote one."""
        return Pair.of(self.pair.remote, self.pair.local)

    def traffic(self) -> list[int]:
        """The bytes to and from each shard since the last call."""
        totals = [proxy.total for proxy in self.proxies]
        for proxy in self.proxies:
            proxy.reset()
        return totals

    def assert_only_sketches_crossed(self) -> None:
        """Asserts that each shard was asked, and sent far less than its rows."""
        for shard, total in zip(self.shards, self.traffic(), strict=True):
            assert 0 < total < binary_size(shard, "part") / 5


@pytest.fixture
def sharded(pair: Pair, cluster: Cluster, major: int) -> Iterator[Sharded]:
    with ExitStack() as stack:
        shards = [stack.enter_context(closing(cluster.side(major, f"shard {n}"))) for n in (0, 1)]
        proxies = [stack.enter_context(Proxy(shard.server.port)) for shard in shards]
        pair.remote.run(f"CREATE TABLE items ({COLUMNS})")
        pair.local.run(f"""CREATE EXTENSION postgres_fdw;
                           CREATE TABLE items ({COLUMNS}) PARTITION BY HASH (id)""")
        for n, (shard, proxy) in enumerate(zip(shards, proxies, strict=True)):
            shard.run(f"CREATE TABLE part ({COLUMNS}); GRANT ALL ON part TO {READER}")
            pair.local.add_server(f"shard_{n}", shard, "postgres_fdw", READER, proxy)
            pair.local.run(f"""
                CREATE FOREIGN TABLE items_{n} PARTITION OF items
                FOR VALUES WITH (MODULUS 2, REMAINDER {n})
                SERVER shard_{n} OPTIONS (table_name 'part', batch_size '1000')""")
        fill(pair, rows=ROWS, dimensions=96)
        yield Sharded(pair, shards, proxies)


def test_each_shard_sketches_its_own_rows(sharded: Sharded, key: str | None) -> None:
    options = OPTIONS if key is None else OPTIONS | {"key": key, "tolerance": 0.1}
    coordinator = sharded.pair.local
    coordinator.run("CREATE TABLE gathered AS TABLE items")
    sharded.traffic()
    sketch = coordinator.sketch(**{"tolerance": TOLERANCE} | options)
    sharded.assert_only_sketches_crossed()
    assert sketch == coordinator.sketch("gathered", shape=sketch)
    assert coordinator.notices == []


def test_decoding_and_applying_on_the_coordinator(sharded: Sharded) -> None:
    expected = SKETCH.truth(sharded.pair, **OPTIONS)
    sharded.traffic()
    assert_same(SKETCH.diff(sharded.pair, **OPTIONS), expected, SKETCH)
    sharded.assert_only_sketches_crossed()
    assert written(SKETCH.repair(sharded.pair, deletes=True, **OPTIONS)) == PLANTED
    sharded.assert_only_sketches_crossed()
    assert SKETCH.truth(sharded.pair, **OPTIONS) == []


@only(18)
def test_keyless_repairs_and_filters(sharded: Sharded) -> None:
    options = OPTIONS | {"key": "", "tolerance": 0.1, "filter": "id <> 1"}
    counts = PLANTED._replace(missing=4).under("")
    agree(SKETCH, sharded.pair, counts, **options)
    sharded.traffic()
    assert written(SKETCH.repair(sharded.pair, deletes=True, **options)) == counts
    sharded.assert_only_sketches_crossed()
    assert SKETCH.truth(sharded.pair, **options) == []


def test_keys_are_listed_only_where_they_do_not_decide_the_shard(sharded: Sharded) -> None:
    coordinator, totals = sharded.pair.local, {}
    sharded.traffic()
    for key in "id", "title":
        coordinator.sketch(tolerance=TOLERANCE, key=key, capacity=1)
        totals[key] = sum(sharded.traffic())
    assert 8 * ROWS < totals["title"] - totals["id"] < 12 * ROWS
    assert coordinator.notices == []
    row = sharded.shards[0].value("SELECT min(part::text) FROM part")
    sharded.shards[1].run("INSERT INTO part SELECT (%s::part).*", row)
    with refused("21000"):
        coordinator.sketch(tolerance=TOLERANCE, **OPTIONS)


@only(18)
def test_the_shards_work_at_the_same_time(sharded: Sharded) -> None:
    holders = [shard.lock("part") for shard in sharded.shards]
    run = in_background(lambda: sharded.pair.local.sketch(tolerance=TOLERANCE, **OPTIONS))
    try:
        eventually(lambda: all(shard.blocked() for shard in sharded.shards), "both were asked")
    finally:
        for holder in holders:
            holder.run("COMMIT")
    assert sharded.pair.remote.one("describe", run.result(PATIENCE))["rows"] == ROWS - 2


@only(15)
def test_a_shard_may_name_its_columns_otherwise(sharded: Sharded) -> None:
    sharded.shards[0].run('ALTER TABLE part RENAME title TO "Name"')
    sharded.pair.local.run("ALTER FOREIGN TABLE items_0 ALTER title OPTIONS (column_name 'Name')")
    reconcile(SKETCH, sharded.pair, PLANTED, **OPTIONS)


@only(18)
def test_a_shard_without_the_extension_is_read_in_full(sharded: Sharded) -> None:
    sharded.shards[1].run(f"DROP EXTENSION {EXTENSION}")
    sharded.traffic()
    sharded.pair.local.sketch(tolerance=TOLERANCE, **OPTIONS)
    small, large = sharded.traffic()
    assert 5 * small < binary_size(sharded.shards[1], "part") < large
    assert "_1" in sharded.pair.local.said("NOTICE")
    reconcile(SKETCH, sharded.pair, PLANTED, **OPTIONS)


@only(15)
def test_shards_that_dblink_may_not_reach_are_read_in_full(sharded: Sharded) -> None:
    for n in 0, 1:
        sharded.pair.local.run(f"""ALTER USER MAPPING FOR PUBLIC SERVER shard_{n}
            OPTIONS (SET user 'postgres', DROP password, ADD password_required 'false')""")
    sharded.pair.local.run(f"GRANT ALL ON items TO {READER}")
    user = sharded.pair.acting_as(READER, "postgres")
    reconcile(SKETCH, user, PLANTED, **OPTIONS)
    assert "shard_" in user.local.said("NOTICE") or "items_" in user.local.said("NOTICE")


@only(18)
def test_row_security_on_the_coordinator_holds(sharded: Sharded) -> None:
    sharded.pair.local.run(f"""
        GRANT SELECT ON items TO {READER};
        GRANT USAGE ON FOREIGN SERVER shard_0, shard_1 TO {READER};
        ALTER TABLE items ENABLE ROW LEVEL SECURITY;
        CREATE POLICY some_rows ON items USING (id BETWEEN 101 AND 110)""")
    user = sharded.pair.local.session(READER)
    assert user.one("describe", user.sketch(tolerance=TOLERANCE, **OPTIONS))["rows"] == 10


@only(18)
@both_protocols
def test_live_runs_in_both_directions(sharded: Sharded) -> None:
    sharded.pair.remote.run("CREATE EXTENSION dblink")
    mirrored = PLANTED._replace(missing=PLANTED.extra, extra=PLANTED.missing)
    agree(LIVE, sharded.reversed, mirrored, key="id")
    reconcile(LIVE, sharded.pair, PLANTED, key="id")


@only(18)
@pytest.mark.parametrize(("partitions", "limit"), [(33, -1), (6, 3)])
def test_a_server_is_not_drained_of_connections(
    pair: Pair, cluster: Cluster, partitions: int, limit: int
) -> None:
    with closing(cluster.side(18, "shard 0")) as shard:
        pair.local.run(f"""CREATE EXTENSION postgres_fdw;
                           CREATE TABLE items ({COLUMNS}) PARTITION BY HASH (id)""")
        pair.local.add_server("shard", shard, "postgres_fdw", READER)
        for n in range(partitions):
            shard.run(f"CREATE TABLE part_{n} ({COLUMNS}); GRANT ALL ON part_{n} TO {READER}")
            pair.local.run(f"""CREATE FOREIGN TABLE part_{n} PARTITION OF items
                FOR VALUES WITH (MODULUS {partitions}, REMAINDER {n}) SERVER shard""")
        pair.remote.run(f"CREATE TABLE items ({COLUMNS})")
        fill(pair)
        pair.local.run("SELECT postgres_fdw_disconnect_all()")
        shard.run(f"ALTER ROLE {READER} CONNECTION LIMIT {limit}")
        try:
            sketch = pair.local.sketch(key="id")
        finally:
            shard.run(f"ALTER ROLE {READER} CONNECTION LIMIT -1")
        assert pair.local.said("NOTICE").count("is read row by row") == 1
        assert len(pair.remote.call("decode", sketch, "items")) == sum(PLANTED)
