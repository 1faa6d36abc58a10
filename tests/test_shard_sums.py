"""Live runs in which the shards of a table over postgres_fdw sum their own rows."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count, takewhile
from threading import Event

import pytest
from support.checks import agree, assert_same, reconcile, refused, tally, written
from support.cluster import READER, WRITER, Cluster
from support.coordinator import SLOWLY
from support.methods import CLIENT, LIVE, PUSH, Method
from support.sides import PATIENCE, Pair, Side, eventually, in_background, only
from support.tables import PLANTED, source

from harness.proxy import Proxy

ROWS, DIMENSIONS = 12_000, 48
COLUMNS = "id bigint, title text, embedding real[]"
KEY = {"key": "id"}
HASHED = "HASH (id)", [f"FOR VALUES WITH (MODULUS 3, REMAINDER {n})" for n in range(3)]
RANGED = "RANGE (id)", ["FOR VALUES FROM (0) TO (12)", "FOR VALUES FROM (12) TO (900)", "DEFAULT"]

each_method = pytest.mark.parametrize("how", [LIVE, PUSH, CLIENT], ids=["sync", "push", "client"])


@dataclass
class Shards:
    """Two servers, of which the first has two of a table's three partitions."""

    pair: Pair
    sides: list[Side]
    proxies: list[Proxy]

    def load(
        self,
        sharded: str,
        partitioning: tuple[str, list[str]] = HASHED,
        rows: int = 300,
        select: str = "id, title, x",
        columns: str = COLUMNS,
    ) -> None:
        """Makes the standard table, over the shards on the sides that `sharded` names."""
        by, bounds = partitioning
        for name in "local", "remote":
            side: Side = getattr(self.pair, name)
            if sharded not in (name, "both"):
                side.run(f"CREATE TABLE items ({columns})")
            else:
                side.run(f"CREATE TABLE items ({columns}) PARTITION BY {by}")
                for n, bound in enumerate(bounds):
                    self.sides[n % 2].run(f"""CREATE TABLE {name}_{n} ({columns});
                                              GRANT ALL ON {name}_{n} TO {READER}""")
                    side.run(f"""CREATE FOREIGN TABLE items_{n} PARTITION OF items {bound}
                        SERVER shard_{n % 2} OPTIONS (table_name '{name}_{n}', batch_size '999')""")
            rows_of_side = source(name == "local", rows, DIMENSIONS if rows > 300 else 8)
            side.run(f"INSERT INTO items SELECT {select} FROM ({rows_of_side}) AS source")
            by, bounds = RANGED if sharded == "both" else partitioning

    def traffic(self) -> int:
        """The bytes to and from the shards since the last call."""
        total = sum(proxy.total for proxy in self.proxies)
        for proxy in self.proxies:
            proxy.reset()
        return total

    def is_summed(self) -> bool:
        return SLOWLY not in self.pair.local.said("NOTICE")

    def assert_left_alone(self) -> None:
        """Asserts that no session is in a transaction on a shard."""
        busy = "SELECT FROM pg_stat_activity WHERE usename = %s AND state <> 'idle'"
        eventually(lambda: not any(side.rows(busy, READER) for side in self.sides), "they are idle")
        assert self.pair.local.value("SELECT dblink_get_connections()") is None


@pytest.fixture
def shards(pair: Pair, cluster: Cluster, major: int) -> Iterator[Shards]:
    with ExitStack() as stack:
        sides = [stack.enter_context(closing(cluster.side(major, f"shard {n}"))) for n in (0, 1)]
        proxies = [stack.enter_context(Proxy(side.server.port)) for side in sides]
        pair.run("CREATE EXTENSION postgres_fdw")
        pair.remote.run("CREATE EXTENSION dblink")
        for n, (shard, proxy) in enumerate(zip(sides, proxies, strict=True)):
            for side in pair.local, pair.remote:
                side.add_server(f"shard_{n}", shard, "postgres_fdw", READER, proxy)
        yield Shards(pair, sides, proxies)


@only(18)
@each_method
@pytest.mark.parametrize("sharded", ["local", "remote", "both"])
def test_only_sums_and_suspects_leave_the_shards(shards: Shards, how: Method, sharded: str) -> None:
    shards.load(sharded, rows=ROWS)
    pair, copy = shards.pair, ROWS * DIMENSIONS * 4 * (1 + (sharded == "both"))
    expected = LIVE.truth(pair, **KEY)
    shards.traffic()
    assert_same(how.diff(pair, **KEY), expected, how)
    assert shards.traffic() < copy / 5
    report = how.repair(pair, deletes=True, **KEY)
    assert shards.traffic() < copy / 4
    assert (written(report), report["details"]["protocol"]) == (PLANTED, "stock")
    assert (LIVE.truth(pair, **KEY), pair.local.notices) == ([], [])
    shards.assert_left_alone()


@pytest.mark.parametrize("sharded", ["local", "remote"])
@pytest.mark.parametrize(
    ("select", "columns", "key"),
    [
        ("id, 'it''s \\ \"é{' || id, x", COLUMNS, "title"),
        ("id % 7, CASE WHEN id > 6 THEN (id / 7)::text END, x", COLUMNS, "id, title"),
        ("id, to_timestamp(id), x", "id bigint, at timestamptz, embedding real[]", "at"),
        ("id, id / 4.0, x", "id bigint, n numeric(6, 2), embedding real[]", "n, id"),
    ],
    ids=["text", "nulls", "time", "numeric"],
)
def test_keys(shards: Shards, sharded: str, select: str, columns: str, key: str) -> None:
    shards.load(sharded, select=select, columns=columns)
    shards.pair.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'SQL, DMY'")
    found = LIVE.diff(shards.pair, key=key)
    shards.pair.run("RESET TimeZone; RESET DateStyle")
    assert len(found) == len(LIVE.truth(shards.pair, key=key)) == 10
    reconcile(LIVE, shards.pair, None, key=key)
    assert shards.is_summed()


@pytest.mark.parametrize("sharded", ["local", "remote"])
@pytest.mark.parametrize(
    ("filter", "is_summed"),
    [
        ("id >= 12", True),
        ("title LIKE '%1' OR id = 302", True),
        ("title <> current_user", False),
        ("id > (SELECT 2)", False),
    ],
)
def test_filters(shards: Shards, sharded: str, filter: str, is_summed: bool) -> None:
    shards.load(sharded, RANGED)
    agree(LIVE, shards.pair, None, filter=filter, **KEY)
    assert shards.is_summed() == is_summed


@pytest.mark.parametrize("sharded", ["local", "remote"])
def test_a_partition_here_and_a_column_of_another_name(shards: Shards, sharded: str) -> None:
    shards.load(sharded, RANGED)
    shards.sides[1].run(f"ALTER TABLE {sharded}_1 RENAME title TO name")
    getattr(shards.pair, sharded).run(f"""
        ALTER FOREIGN TABLE items_1 ALTER title OPTIONS (column_name 'name');
        ALTER TABLE items DETACH PARTITION items_0;
        CREATE TABLE here PARTITION OF items {RANGED[1][0]}; INSERT INTO here TABLE items_0""")
    reconcile(LIVE, shards.pair, PLANTED, **KEY)
    assert shards.is_summed()


@pytest.mark.parametrize("sharded", ["local", "remote"])
@pytest.mark.parametrize(
    ("on_shard", "reason"),
    [
        ("ALTER TABLE {0}_1 ALTER id TYPE numeric", "another type"),
        ("INSERT INTO {0}_1 VALUES (5000, 'stray')", "outside the bounds"),
        ("ALTER TABLE {0}_1 RENAME TO base; CREATE VIEW {0}_1 AS TABLE base", "not of a table"),
    ],
    ids=["type", "stray", "view"],
)
def test_a_shard_that_cannot_take_part(
    shards: Shards, sharded: str, on_shard: str, reason: str
) -> None:
    shards.load(sharded, RANGED)
    shards.sides[1].run(f"{on_shard.format(sharded)}; GRANT ALL ON {sharded}_1 TO {READER}")
    agree(LIVE, shards.pair, None, **KEY)
    assert reason in shards.pair.local.said("NOTICE")
    assert shards.pair.local.one("last_run")["details"]["protocol"] == "native"
    shards.assert_left_alone()


def test_a_role_that_may_not_use_the_servers(shards: Shards) -> None:
    shards.load("remote")
    shards.pair.remote.run(f"GRANT SELECT ON items TO {WRITER}")
    pair = Pair(shards.pair.local, shards.pair.remote, shards.pair.remote.conninfo(WRITER))
    agree(LIVE, pair, PLANTED, **KEY)
    assert "permission denied" in pair.local.said("NOTICE")


@pytest.mark.parametrize("first", ["DELETE FROM items WHERE id = 1", "SELECT count(*) FROM items"])
def test_a_transaction_that_has_used_a_shard(shards: Shards, first: str) -> None:
    shards.load("local", RANGED)
    shards.pair.local.run(f"BEGIN; {first}")
    shards.sides[0].run("DELETE FROM local_0")
    agree(LIVE, shards.pair, PLANTED, **KEY)
    assert not shards.is_summed()


def test_a_role_that_may_not_call_dblink(shards: Shards) -> None:
    shards.load("remote")
    shards.pair.remote.run(f"""GRANT SELECT ON items TO {WRITER};
        GRANT USAGE ON FOREIGN SERVER shard_0, shard_1 TO {WRITER};
        REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC""")
    pair = Pair(shards.pair.local, shards.pair.remote, shards.pair.remote.conninfo(WRITER))
    agree(CLIENT, pair, PLANTED, **KEY)
    assert "no dblink" in pair.local.said("NOTICE")


@pytest.mark.parametrize("limit", ["statement_timeout", "idle_in_transaction_session_timeout"])
def test_a_shard_with_little_patience(shards: Shards, limit: str) -> None:
    shards.load("remote")
    shards.sides[0].run(f"ALTER ROLE {READER} SET {limit} = '20s'")
    try:
        agree(LIVE, shards.pair, PLANTED, **KEY)
    finally:
        shards.sides[0].run(f"ALTER ROLE {READER} RESET {limit}")
    assert "too short" in shards.pair.local.said("NOTICE")


@pytest.mark.parametrize(
    ("promise", "row"),
    [("ADD CHECK (id < 400)", "500, 'late'"), ("ALTER title SET NOT NULL", "500, NULL")],
    ids=["check", "not null"],
)
def test_a_row_that_breaks_its_table_s_promise(shards: Shards, promise: str, row: str) -> None:
    shards.load("remote", RANGED)
    shards.pair.remote.run(f"ALTER FOREIGN TABLE items_1 {promise}")
    shards.sides[1].run(f"INSERT INTO remote_1 VALUES ({row})")
    shards.pair.local.run(f"INSERT INTO items VALUES ({row}, '{{1}}')")
    found = LIVE.diff(shards.pair, key="id, title")
    assert [row["kind"] for row in found if row["key"]["id"] == 500] == ["changed"]


@pytest.mark.parametrize("sharded", ["local", "remote"])
def test_a_shard_whose_rows_come_and_go(shards: Shards, sharded: str) -> None:
    shards.load(sharded, RANGED)
    stop, queue = Event(), f"{sharded}_2"

    def churn() -> None:
        for id in takewhile(lambda _: not stop.is_set(), count(1000)):
            shards.sides[0].run(f"DELETE FROM {queue}; INSERT INTO {queue} VALUES ({id})")

    writer = in_background(churn)
    try:
        for _ in range(4):
            found = LIVE.diff(shards.pair, **KEY)
            assert sum(row["key"]["id"] < 1000 for row in found) == sum(PLANTED)
    finally:
        stop.set()
        writer.result(PATIENCE)
    assert shards.is_summed()


def test_settings_that_change_how_sql_reads(shards: Shards) -> None:
    shards.load("local", select="id, nullif(title, 'item 302'), x")
    shards.pair.local.run("SET array_nulls = off; SET quote_all_identifiers = on")
    assert len(LIVE.diff(shards.pair, key="id, title")) == sum(PLANTED) + 2
    assert shards.is_summed()


@pytest.mark.parametrize("sharded", ["local", "remote"])
@pytest.mark.parametrize(("column", "id"), [("id", 100), ("title", 5000)])
def test_a_repeated_key(shards: Shards, sharded: str, column: str, id: int) -> None:
    shards.load(sharded, RANGED)
    getattr(shards.pair, sharded).run(f"INSERT INTO items VALUES ({id}, 'item 100')")
    with refused("21000", naming=[sharded]):
        LIVE.diff(shards.pair, key=column)
    assert shards.is_summed()
    shards.assert_left_alone()


@pytest.mark.parametrize("how", [LIVE, CLIENT], ids=["sync", "client"])
def test_row_security_on_a_shard_stops_deletes(shards: Shards, how: Method) -> None:
    shards.load("remote")
    shards.sides[1].run("ALTER TABLE remote_1 ENABLE ROW LEVEL SECURITY")
    with refused("22023", naming=["row security"]):
        how.repair(shards.pair, deletes=True, **KEY)


def test_the_shards_keep_their_snapshots_and_their_tables(shards: Shards) -> None:
    shards.load("local")
    holder = shards.pair.remote.lock()
    run = in_background(lambda: LIVE.diff(shards.pair, **KEY))
    eventually(shards.pair.remote.blocked, "the run waits for the peer")
    shards.sides[0].run("DELETE FROM local_0; SET lock_timeout = 1")
    with refused("55P03", ours=False):
        shards.sides[0].run("TRUNCATE local_0")
    holder.run("COMMIT")
    assert len(run.result(PATIENCE)) == sum(PLANTED)
    assert shards.is_summed()


def test_measure_draws_its_sample_on_the_shards(shards: Shards) -> None:
    shards.load("remote", rows=ROWS)
    found = shards.pair.local.one("measure", shards.pair.peer, "items", **KEY)
    assert found["rows_sampled"] >= 200 and 1e-7 < found["drift_median"] < 1e-5


@each_method
@pytest.mark.parametrize("sharded", ["local", "remote", "both"])
def test_without_a_key_the_shards_list_their_rows(
    shards: Shards, how: Method, sharded: str
) -> None:
    rows, pair = 3000, shards.pair
    shards.load(sharded, rows=rows, select="id, title, x || x || x || x")
    shards.traffic()
    assert tally(how.diff(pair, key="")) == PLANTED.under("")
    assert shards.traffic() < rows * 4 * DIMENSIONS * 4 / 2
    reconcile(how, pair, PLANTED.under(""), key="")
    assert shards.is_summed()
