"""Tracking through prepared transactions, replication, crashes, promotion, and dump and restore."""

import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, closing

import pytest
from support.checks import refused
from support.cluster import EXTENSION, Cluster, accepts_connections
from support.databases import Databases
from support.sides import Pair, Side, eventually
from support.tracking import (
    COLUMNS,
    PARTITIONED,
    RETITLE,
    Tracked,
    compare,
    listed,
    load,
    refresh,
    rows,
    track,
)

from harness.servers import Server

SETTINGS = {"wal_level": "logical", "max_prepared_transactions": "2", "autovacuum": "off"}


@pytest.fixture
def stack() -> Iterator[ExitStack]:
    with ExitStack() as opened:
        yield opened


def connect(stack: ExitStack, server: Server) -> Side:
    return stack.enter_context(closing(Side(server, "postgres")))


def own_server(stack: ExitStack, major: int) -> Side:
    side = connect(stack, stack.enter_context(Server(major, SETTINGS)))
    side.run(f"CREATE EXTENSION {EXTENSION}")
    return side


@pytest.fixture
def own(stack: ExitStack, local: Side, major: int) -> Tracked:
    """The remote side is a server of the test's own."""
    return Tracked(Pair.of(local, own_server(stack, major)), "remote")


def crash(stack: ExitStack, own: Tracked) -> Tracked:
    """Kills the test's own backend there, upon which the server recovers from its log."""
    server = own.side.server
    since = server.log_size()
    os.kill(own.side.pid, signal.SIGKILL)
    eventually(lambda: "redo done" in server.log(since), "the server has replayed its log")
    eventually(lambda: accepts_connections(server), "the server has recovered")
    return Tracked(Pair.of(own.pair.local, connect(stack, server)), "remote")


def test_prepared_transactions_and_a_crash(stack: ExitStack, own: Tracked) -> None:
    own.begin()
    for id in 1, 2:
        own.side.run(f"BEGIN; {RETITLE.format(id)}; PREPARE TRANSACTION 'write {id}'")
    own.side.run(RETITLE.format(3))
    refresh(own.side, rebuild=True)
    own.side.session().run(f"BEGIN; {RETITLE.format(4)}; SELECT recon.refresh('items')")
    own.side.run(RETITLE.format(5))
    own = crash(stack, own)
    own.keeps_up(2)
    own.side.run("COMMIT PREPARED 'write 1'")
    own.side.run("ROLLBACK PREPARED 'write 2'")
    own.keeps_up(3)
    own.side.run(f"BEGIN; {RETITLE.format(6)}; SELECT recon.refresh(); PREPARE TRANSACTION 'all'")
    assert compare(own.pair) == (3, "both")
    own.side.run("COMMIT PREPARED 'all'")
    own.keeps_up(4)


def test_a_standby_serves_it_and_keeps_it_once_promoted(stack: ExitStack, own: Tracked) -> None:
    own.begin()
    own.side.run("CREATE PUBLICATION everything FOR ALL TABLES")
    standby = connect(stack, stack.enter_context(own.side.server.standby()))
    own.side.run(RETITLE.format(1))
    refresh(own.side)
    own.side.run(RETITLE.format(2))
    retitled = "SELECT count(*) = 2 FROM items WHERE title = 'new'"
    eventually(lambda: standby.value(retitled), "the standby has the writes")
    served = Tracked(Pair.of(own.pair.local, standby), "remote")
    assert (compare(served.pair), listed(standby)["pending"]) == ((2, "both"), 1)
    with refused("25006"):
        refresh(standby)
    assert standby.value("SELECT pg_promote()")
    standby.run(RETITLE.format(3))
    served.keeps_up(3)


@pytest.mark.parametrize("create", [f"CREATE TABLE items ({COLUMNS})", PARTITIONED], ids=len)
def test_logical_replication(stack: ExitStack, own: Tracked, major: int, create: str) -> None:
    """The publisher is tracked too, and publishes all that it can."""
    own.begin(create)
    publisher, subscriber = own_server(stack, major), own.side
    publisher.run(f"{create}; INSERT INTO items {rows(1, 298)}")
    track(publisher)
    publisher.run("CREATE PUBLICATION everything FOR ALL TABLES")
    published = "SELECT tablename FROM pg_publication_tables WHERE schemaname = 'recon'"
    assert publisher.column(published) == ["run_log"]
    subscriber.run("DELETE FROM items")
    refresh(subscriber)
    subscriber.run(f"""CREATE SUBSCRIPTION everything CONNECTION '{publisher.conninfo()}'
                       PUBLICATION everything""")

    def replicate(statement: str) -> None:
        publisher.run(statement)
        eventually(lambda: subscriber.contents() == publisher.contents(), "the subscriber has it")

    replicate("SELECT")
    own.keeps_up(2)
    replicate(f"""{RETITLE.format(1)}; DELETE FROM items WHERE id = 2; SELECT recon.refresh();
                  UPDATE items SET id = 500 WHERE id = 3; INSERT INTO items {rows(600, 600)}""")
    own.keeps_up(7)
    replicate("TRUNCATE items")
    own.scans(300, "truncated")


@pytest.mark.parametrize("create", [f"CREATE TABLE items ({COLUMNS})", PARTITIONED], ids=len)
def test_dump_and_restore(
    cluster: Cluster, databases: Databases, local: Side, major: int, create: str
) -> None:
    server = cluster.server(major, "remote")
    source, target = databases.create(server), databases.create(server, extensions=())
    options = {"filter": "title <> 'it''s \\ 100%'", "tolerance": 0.1 + 0.2}
    load(Pair.of(local, source), create)
    for side in local, source:
        track(side, seed=-7, **options)
    source.run(RETITLE.format(1))
    server.psql(server.client("pg_dump", dbname=source.dbname), dbname=target.dbname)
    assert listed(target)["details"] == listed(source)["details"]
    target.run(RETITLE.format(2))
    restored = Tracked(Pair.of(local, target), "remote")
    restored.scans(2, "restored", **options)


def test_a_copy_of_the_database(cluster: Cluster, local: Side, major: int) -> None:
    server = cluster.server(major, "remote")
    server.psql("CREATE DATABASE original")
    try:
        with closing(Side(server, "original")) as original:
            original.run(f"CREATE EXTENSION {EXTENSION}")
            Tracked(Pair.of(local, original), "remote").begin()
            original.run(RETITLE.format(1))
        server.psql("CREATE DATABASE copy TEMPLATE original")
        with closing(Side(server, "copy")) as copy:
            copy.run(RETITLE.format(2))
            Tracked(Pair.of(local, copy), "remote").keeps_up(2)
    finally:
        server.psql("DROP DATABASE original (FORCE); DROP DATABASE IF EXISTS copy (FORCE)")
