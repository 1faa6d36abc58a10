"""Every fault ends promptly in a clear error, changes nothing, and lets the next run work."""

import os
import signal
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

import psycopg
import pytest
from support.checks import reconcile, refused, written
from support.cluster import EXTENSION, Cluster, accepts_connections
from support.databases import Databases
from support.methods import LIVE, NATIVE, Method
from support.sides import (
    PATIENCE,
    Pair,
    Side,
    both_protocols,
    eventually,
    in_background,
    invocation,
    only,
)
from support.tables import MISSING, PLANTED, plant

from harness.proxy import Proxy
from harness.servers import HOST, Server

CUTS = 80


@contextmanager
def no_harm_done(method: Method, items: Pair) -> Iterator[None]:
    """Asserts that a block writes nothing and leaves nothing open, and that a repair then works."""
    items.local.run(f"SET statement_timeout = '{PATIENCE}s'")
    before = items.local.contents()
    yield
    assert items.local.contents() == before
    assert_nothing_left_open(items)
    reconcile(method, items, PLANTED)


def assert_nothing_left_open(pair: Pair) -> None:
    assert pair.local.value("SELECT dblink_get_connections()") is None
    eventually(lambda: not pair.remote.visitors(), "the peer's backend has gone")


def pause_inserts(side: Side) -> Side:
    """Makes the insert of the last missing row wait until the returned session commits."""
    side.run(f"""
        CREATE TABLE gate ();
        CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN PERFORM FROM gate; RETURN NULL; END $$;
        CREATE TRIGGER pause AFTER INSERT ON items FOR EACH ROW WHEN (NEW.id = {MISSING[-1]})
            EXECUTE FUNCTION pause()""")
    return side.lock("gate")


@both_protocols
def test_a_cut_at_any_byte(items: Pair, proxy: Proxy, key: str | None) -> None:
    proxied = items.through(proxy)

    def attempt() -> bool:
        """Whether a repair succeeded. A cut in the farewell may go unnoticed."""
        with items.local.connection.transaction(force_rollback=True):
            try:
                report = LIVE.repair(proxied, key=key, deletes=True)
            except psycopg.Error as error:
                assert (error.sqlstate or "").startswith("08"), f"{error.sqlstate}: {error}"
                return False
            assert written(report) == PLANTED.under(key)
            assert LIVE.truth(items, key=key) == []
            return True

    with no_harm_done(LIVE, items):
        assert attempt()
        whole = proxy.total
        for count in [*range(0, whole, whole // CUTS), *range(whole - 200, whole, 20)]:
            proxy.reset()
            proxy.cut_after(count)
            assert not attempt() or count > whole - 1000, f"cut at {count} of {whole}"


@only(18)
@pytest.mark.parametrize("share", [0, 0.2, 0.7], ids=["connecting", "early", "late"])
@both_protocols
def test_a_silent_peer(items: Pair, proxy: Proxy, share: float) -> None:
    LIVE.diff(items.through(proxy))
    whole = proxy.total
    proxy.reset()
    proxy.silence_after(int(whole * share))
    items.local.run("SET recon.peer_timeout = '1s'")
    with no_harm_done(LIVE, items):
        run = in_background(lambda: LIVE.repair(items.through(proxy)))
        with refused("08"):
            run.result(PATIENCE)
        items.local.run("RESET recon.peer_timeout")


@only(15)
def test_a_peer_that_does_not_listen(items: Pair) -> None:
    with socket.socket() as reserved, no_harm_done(LIVE, items), refused("08"):
        reserved.bind((HOST, 0))
        peer = items.remote.server.conninfo(port=reserved.getsockname()[1])
        LIVE.repair(Pair(items.local, items.remote, peer))


@both_protocols
def test_a_terminated_peer(items: Pair) -> None:
    with no_harm_done(LIVE, items):
        holder = items.remote.lock()
        run = in_background(lambda: LIVE.repair(items))
        eventually(items.remote.blocked, "the peer waits")
        items.remote.run("SELECT pg_terminate_backend(%s)", items.remote.blocked()[0])
        with refused("08"):
            run.result(PATIENCE)
        holder.run("COMMIT")


@pytest.mark.parametrize("cause", ["cancel", "timeout"])
@both_protocols
def test_stopping_a_run_stops_the_peer_too(items: Pair, cause: str) -> None:
    with no_harm_done(LIVE, items):
        holder = items.remote.lock()
        if cause == "timeout":
            items.local.run("SET statement_timeout = '500ms'")
        run = in_background(lambda: LIVE.repair(items))
        if cause == "cancel":
            eventually(items.remote.blocked, "the peer waits")
            items.local.connection.cancel_safe()
        with refused("57014"):
            run.result(PATIENCE)
        items.local.run("RESET statement_timeout")
        assert_nothing_left_open(items)
        holder.run("COMMIT")


@only(18)
@both_protocols
def test_a_timeout_at_any_moment(pair: Pair, key: str | None) -> None:
    plant(pair, rows=20_000)
    with no_harm_done(LIVE, pair):
        milliseconds = 2
        while True:
            try:
                with pair.local.connection.transaction(force_rollback=True):
                    pair.local.run(f"SET LOCAL statement_timeout = {milliseconds}")
                    report = LIVE.repair(pair, key=key, deletes=True)
                break
            except psycopg.errors.QueryCanceled:
                assert_nothing_left_open(pair)
                milliseconds += 1 + milliseconds // 5
        assert milliseconds > 2
        assert written(report) == PLANTED.under(key)


def test_a_timeout_just_after_connecting_leaves_no_connection(items: Pair) -> None:
    """The moment is brief, so each of the first milliseconds is tried several times."""
    call = invocation("diff", items.peer, "items", 0.01)
    cancelled = 0
    for milliseconds in [*range(1, 25)] * 5:
        try:
            items.local.run(f"SET LOCAL statement_timeout = {milliseconds}; SELECT {call}")
        except psycopg.errors.QueryCanceled:
            cancelled += 1
        # A timeout that came as the statement ended may be charged to the next one.
        with suppress(psycopg.errors.QueryCanceled):
            items.local.run("SELECT")
        assert items.local.value("SELECT dblink_get_connections()") is None
    assert cancelled > 0


@pytest.mark.parametrize(
    ("function", "state"), [("pg_cancel_backend", "57014"), ("pg_terminate_backend", "57P01")]
)
@pytest.mark.sql_only
def test_a_backend_stopped_while_it_writes(
    items: Pair, method: Method, function: str, state: str
) -> None:
    with no_harm_done(method, items):
        holder = pause_inserts(items.local)
        victim = items.acting_as("postgres", "postgres")
        run = in_background(lambda: method.repair(victim, deletes=True))
        eventually(items.local.blocked, "the repair has reached its last insert")
        items.local.run(f"SELECT {function}(%s)", victim.local.pid)
        with refused(state):
            run.result(PATIENCE)
        holder.run("COMMIT")


@only(18)
@pytest.mark.parametrize("victim", ["local", "remote"])
@both_protocols
def test_a_backend_killed_outright(pair: Pair, major: int, victim: str) -> None:
    """The victim has a server of its own, because SIGKILL makes a whole server restart."""

    def with_doomed(side: Side) -> Pair:
        side.protocol = pair.local.protocol
        return Pair.of(side, pair.remote) if victim == "local" else Pair.of(pair.local, side)

    with Server(major) as server:
        server.psql(f"CREATE EXTENSION {EXTENSION}; CREATE EXTENSION dblink")
        with closing(Side(server, "postgres")) as doomed:
            items = with_doomed(doomed)
            plant(items)
            before = items.local.contents()
            holder = pause_inserts(doomed) if victim == "local" else doomed.lock()
            watcher = holder.session()
            run = in_background(lambda: LIVE.repair(items, deletes=True))
            eventually(watcher.blocked, "the victim waits")
            os.kill(watcher.blocked()[0], signal.SIGKILL)
            with pytest.raises(psycopg.OperationalError):
                run.result(PATIENCE)
        eventually(lambda: "reinitializing" in server.log(), "the server restarts")
        eventually(lambda: accepts_connections(server), "the server is back")
        with closing(Side(server, "postgres")) as revived:
            items = with_doomed(revived)
            assert items.local.contents() == before
            assert_nothing_left_open(items)
            reconcile(LIVE, items, PLANTED)


@pytest.mark.parametrize("row", ["item 5", "item 22"], ids=["insert", "update"])
def test_a_constraint_that_fails_on_one_row(items: Pair, method: Method, row: str) -> None:
    with no_harm_done(method, items):
        items.local.run(f"ALTER TABLE items ADD CONSTRAINT picky CHECK (title <> '{row}')")
        with refused("23514", naming=["picky"]):
            method.repair(items, deletes=True)
        items.local.run("ALTER TABLE items DROP CONSTRAINT picky")


@both_protocols
def test_the_peers_own_errors_keep_their_state(items: Pair) -> None:
    with no_harm_done(LIVE, items):
        with refused("42P01", naming=["nowhere"]):
            LIVE.repair(items, remote_rel="nowhere")
        with refused("22012"):
            LIVE.repair(items, filter="1 / (id - 1) > -1")


def test_a_peer_without_the_extension(
    items: Pair, cluster: Cluster, databases: Databases, major: int
) -> None:
    plain = databases.create(cluster.server(major, "remote"), extensions=())
    plain.run("CREATE TABLE items (id bigint PRIMARY KEY, title text, embedding real[])")
    with refused("55000", naming=[EXTENSION]):
        NATIVE.diff(Pair.of(items.local, plain))


def test_a_caller_without_dblink(items: Pair) -> None:
    with refused("55000", naming=["dblink"]):
        LIVE.diff(Pair.of(items.remote, items.local))


@both_protocols
def test_the_callers_own_dblink_connections_survive(items: Pair) -> None:
    items.local.run("SELECT dblink_connect(%s), dblink_connect('mine', %s)", items.peer, items.peer)
    reconcile(LIVE, items, PLANTED)
    assert items.local.rows("SELECT dblink_exec('RESET ALL'), dblink_get_connections()") == [
        ("RESET", ["mine"])
    ]
