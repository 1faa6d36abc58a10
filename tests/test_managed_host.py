"""Peers that have nothing installed, reached as a role that has only the table's privileges."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import pytest
from support import real_data
from support.checks import agree, reconcile, refused, round_trips_to_connect, tally
from support.cluster import EXTENSION, READER, Cluster
from support.methods import LIVE, STOCK
from support.real_data import EMBEDDINGS, HUNDRED, keyed_by
from support.sides import Pair, Side
from support.tables import MISSING, PLANTED, ROWS, Counts, create, fill, plant

from bench.speed.memory import PeakMemory
from harness import cache
from harness.pooler import Pooler
from harness.proxy import Proxy


@pytest.fixture
def major() -> int:
    """That of the calling side."""
    return 18


@pytest.fixture
def host(cluster: Cluster) -> Iterator[Side]:
    with closing(cluster.side(16, "remote", cache.MANAGED)) as side:
        yield side


@pytest.fixture
def managed(local: Side, host: Side) -> Pair:
    """The standard table, of pgvector's type."""
    pair = Pair(local, host, host.conninfo(READER))
    create(pair, "vector(8)")
    fill(pair)
    host.run(f"GRANT SELECT ON items TO {READER}")
    return pair


@pytest.fixture(params=["direct", "pooled", "standby"])
def reached(request: pytest.FixtureRequest, managed: Pair) -> Iterator[Pair]:
    server, port = managed.remote.server, None
    with ExitStack() as stack:
        if request.param == "pooled":
            port = stack.enter_context(Pooler(server, READER)).port
        elif request.param == "standby":
            server = stack.enter_context(server.standby())
        peer = server.conninfo(managed.remote.dbname, READER, port)
        yield Pair(managed.local, managed.remote, peer)


def use_every_function(pair: Pair, key: str | None, **options: str) -> None:
    """Asserts that each is right, and chooses stock SQL by itself."""
    measured = pair.local.one("measure", pair.peer, "items", key=key, **options)
    assert (measured["rows_sampled"], measured["details"]["protocol"]) == (ROWS, "stock")
    given = options | {"key": key, "tolerance": measured["suggested_tolerance"]}
    truth = agree(LIVE, pair, PLANTED.under(key), **given)
    missing = sorted(int((row.key or row.others)["id"]) for row in truth if row.kind == "missing")
    assert sorted(row["id"] for row in LIVE.missing(pair, **given)) == missing
    assert reconcile(LIVE, pair, PLANTED.under(key), **given)["details"]["protocol"] == "stock"


def test_the_host_has_only_pgvector(host: Side) -> None:
    available = host.rows("SELECT name, default_version FROM pg_available_extensions ORDER BY 1")
    assert available == [("plpgsql", "1.0"), ("vector", "0.6.2")]
    assert host.value("SHOW server_version_num") == "160002"


def test_every_function_works_and_creates_nothing(reached: Pair, key: str | None) -> None:
    # Nothing can be created, even for a moment, without using up a transaction id.
    next_id = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text"
    before = reached.remote.value(next_id)
    use_every_function(reached, key)
    assert reached.remote.value(next_id) == before
    assert reached.local.notices == []
    query = "SELECT id, vector_send(embedding) FROM items WHERE id = ANY (%s) ORDER BY id"
    assert reached.local.rows(query, MISSING) == reached.remote.rows(query, MISSING)


@pytest.mark.parametrize("condition", ["true", "1 / (id - 7) IS NOT NULL"], ids=["ends", "fails"])
def test_a_pooled_session_is_left_as_it_was(managed: Pair, condition: str) -> None:
    state = """SELECT name FROM pg_settings WHERE source = 'session' AND setting <> reset_val
               UNION ALL SELECT name FROM pg_prepared_statements
               UNION ALL SELECT name FROM pg_cursors
               UNION ALL SELECT mode FROM pg_locks WHERE locktype = 'advisory'"""
    managed.local.run("DELETE FROM items WHERE id = 7")
    with Pooler(managed.remote.server, READER, forgets=False) as pooler:
        peer = managed.remote.server.conninfo(managed.remote.dbname, READER, pooler.port)
        pooled = Pair(managed.local, managed.remote, peer)

        def next_client_sees() -> list[str]:
            return managed.local.column("SELECT * FROM dblink(%s, %s) AS t(x text)", peer, state)

        before = next_client_sees()
        with ExitStack() as stack:
            if condition != "true":
                stack.enter_context(refused("22012"))
            STOCK.diff(pooled, filter=condition)
        assert next_client_sees() == before


def test_a_role_that_may_read_only_some_columns(managed: Pair, key: str | None) -> None:
    managed.run("ALTER TABLE items ADD secret text DEFAULT 'unread'")
    managed.remote.run(f"""REVOKE SELECT ON items FROM {READER};
                           GRANT SELECT (id, title, embedding) ON items TO {READER}""")
    with refused("42501"):
        LIVE.diff(managed, key=key)
    use_every_function(managed, key, ignore="secret")


def test_native_needs_the_extension(managed: Pair) -> None:
    managed.local.run("SET recon.protocol = native")
    with refused("55000", naming=[EXTENSION]):
        LIVE.diff(managed)


def test_the_oldest_peer_has_arrays_and_no_pgvector(
    local: Side, oldest: Side, key: str | None
) -> None:
    pair = Pair(local, oldest, oldest.conninfo(READER))
    plant(pair)
    oldest.run(f"GRANT SELECT ON items TO {READER}")
    use_every_function(pair, key)


def test_arrays_without_pgvector_are_right_and_get_a_notice(
    cluster: Cluster, local: Side, key: str | None
) -> None:
    with closing(cluster.side(15, "remote")) as remote:
        pair = Pair.of(local, remote)
        plant(pair)
        reconcile(STOCK, pair, PLANTED.under(key), key=key)
    assert "pgvector" in local.said("NOTICE")


def test_real_embeddings_take_few_round_trips_and_bytes(local: Side, host: Side) -> None:
    options = real_data.embeddings(Pair.of(local, host), "rerun", HUNDRED) | keyed_by(None)
    host.run(f"""GRANT USAGE ON SCHEMA real_data TO {READER};
                 GRANT SELECT ON {options["remote_rel"]} TO {READER}""")
    with Proxy(host.server.port) as proxy:
        pair = Pair(local, host, host.conninfo(READER, proxy))
        connecting = round_trips_to_connect(pair, proxy)
        agree(LIVE, pair, Counts(34, 33, 33), **options)
    assert proxy.round_trips - connecting <= local.one("last_run")["round_trips"] <= 12
    row_size = real_data.binary_size(host, options["remote_rel"]) / EMBEDDINGS
    assert proxy.total <= 3 * row_size * (34 + 33)


def test_memory_stays_within_the_setting(managed: Pair, key: str | None) -> None:
    """Under this drift each row's lanes are listed, and all of them would take twice the room."""
    megabytes, options = 3, keyed_by(key) | {"tolerance": 1e-4}

    def peak(rows: int) -> int:
        managed.run("TRUNCATE items")
        fill(managed, rows=rows, drift=1e-5)
        managed.run("ANALYZE items")
        fresh = Pair(managed.local.session(), managed.remote, managed.peer)
        fresh.local.run(f"""SET recon.max_memory = '{megabytes}MB'; SET work_mem = '64kB';
                            SET max_parallel_workers_per_gather = 0""")
        with PeakMemory(fresh.local.connection) as memory:
            found = tally(STOCK.diff(fresh, **options))
        assert found == (PLANTED if key is None else Counts(7, 5))
        return memory.peak

    # Sampling may miss the peak of one short run.
    assert peak(60_000) - max(peak(ROWS) for _ in range(5)) <= megabytes << 20
