"""Tables that are written to during a run."""

from concurrent.futures import Future
from contextlib import suppress

import pytest
from psycopg.errors import SerializationFailure
from support.checks import agree, found, reconcile, refused, written
from support.methods import LIVE, Method
from support.sides import (
    PATIENCE,
    Pair,
    Record,
    Side,
    both_protocols,
    eventually,
    in_background,
    only,
)
from support.tables import PLANTED, ROWS, Counts, point

pytestmark = pytest.mark.repairs

LOCAL_WRITES = """
    INSERT INTO items VALUES (1, 'mine', NULL), (1000, 'mine', NULL);
    UPDATE items SET title = 'mine' WHERE id IN (11, 21, 40, 301);
    DELETE FROM items WHERE id = 12"""
MINE = "SELECT id FROM items WHERE title = 'mine' ORDER BY id"


def start_blocked(method: Method, pair: Pair, watcher: Side, **options: object) -> Future[Record]:
    """Starts a repair with deletes, and returns once it waits for a lock where `watcher` is."""
    run = in_background(lambda: method.repair(pair, deletes=True, **options))
    eventually(lambda: run.done() or watcher.blocked(), "the repair waits")
    return run


def assert_local_writes_survived(method: Method, items: Pair, report: Record) -> None:
    assert items.local.column(MINE) == [1, 11, 21, 40, 301, 1000]
    assert items.local.column("SELECT id FROM items WHERE id = 12") == []
    assert (found(report), written(report), report["skipped"]) == (PLANTED, Counts(4, 2, 1), 5)
    reconcile(method, items, Counts(1, 2, 4))


def test_writes_that_commit_while_the_repair_waits_for_them(items: Pair, method: Method) -> None:
    writer = items.local.session()
    writer.run(f"BEGIN; {LOCAL_WRITES}")
    run = start_blocked(method, items, items.local.session())
    writer.run("COMMIT")
    assert_local_writes_survived(method, items, run.result(PATIENCE))


@both_protocols
def test_writes_that_commit_while_the_peer_is_read(items: Pair) -> None:
    holder = items.remote.lock()
    run = start_blocked(LIVE, items, items.remote)
    items.local.session().run(LOCAL_WRITES)
    holder.run("COMMIT")
    assert_local_writes_survived(LIVE, items, run.result(PATIENCE))


def test_a_keyless_row_written_meanwhile_is_not_deleted(items: Pair, method: Method) -> None:
    writer = items.local.session()
    writer.run("BEGIN; UPDATE items SET title = 'mine' WHERE id = 301")
    run = start_blocked(method, items, items.local.session(), key="")
    writer.run("COMMIT")
    assert run.result(PATIENCE)["skipped"] == 1
    assert items.local.column(MINE) == [301]


def test_a_write_through_a_view_is_not_overwritten(items: Pair, method: Method) -> None:
    items.run("CREATE VIEW shown AS TABLE items")
    writer = items.local.session()
    writer.run("BEGIN; UPDATE items SET title = 'mine' WHERE id IN (21, 301)")
    run = start_blocked(method, items, items.local.session(), rel="shown", key="id")
    writer.run("COMMIT")
    assert run.result(PATIENCE)["skipped"] == 2
    assert items.local.column(MINE) == [21, 301]


@both_protocols
def test_a_row_replicated_during_the_run_is_not_taken_for_extra(items: Pair) -> None:
    holder = items.remote.lock()
    run = start_blocked(LIVE, items, items.remote)
    for side in holder, items.local.session():
        side.run("INSERT INTO items VALUES (1000, 'mine', NULL)")
    holder.run("COMMIT")
    assert written(run.result(PATIENCE)) == PLANTED
    agree(LIVE, items, Counts())


@pytest.mark.repairs(by_push=False)
def test_a_second_repair_waits_for_the_first(items: Pair, method: Method, key: str | None) -> None:
    items.run("ALTER TABLE items DROP CONSTRAINT items_pkey")
    options = {"key": "id" if key is None else key}
    second, watcher = items.acting_as("postgres", "postgres"), items.local.session()
    with items.local.connection.transaction():
        method.repair(items, deletes=True, **options)
        run = start_blocked(method, second, watcher, **options)
        assert not run.done()
    assert written(run.result(PATIENCE)) == Counts()
    assert items.local.value("SELECT count(*) FROM items") == ROWS


@pytest.mark.parametrize("rel", ["shown", "parent"])
@pytest.mark.repairs(by_push=False)
def test_a_repair_by_another_name_waits_too(items: Pair, method: Method, rel: str) -> None:
    items.run("""
        ALTER TABLE items DROP CONSTRAINT items_pkey;
        CREATE VIEW shown AS TABLE items;
        CREATE TABLE parent (LIKE items); ALTER TABLE items INHERIT parent""")
    second, watcher = items.acting_as("postgres", "postgres"), items.local.session()
    with items.local.connection.transaction():
        method.repair(items, deletes=True, key="id")
        run = start_blocked(method, second, watcher, rel=rel, key="id")
    assert found(run.result(PATIENCE)) == Counts()
    assert items.local.value("SELECT count(*) FROM parent") == ROWS


@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize(("index", "columns"), [(True, "id"), (False, "id"), (False, "")])
@pytest.mark.repairs(by_push=False)
def test_a_second_repair_with_an_old_snapshot_doubles_nothing(
    items: Pair, method: Method, level: str, index: bool, columns: str
) -> None:
    if not index:
        items.run("ALTER TABLE items DROP CONSTRAINT items_pkey")
    second, watcher = items.acting_as("postgres", "postgres"), items.local.session()
    second.local.run(f"SET default_transaction_isolation = '{level}'")
    with items.local.connection.transaction():
        method.repair(items, key=columns, updates=False)
        after = items.local.contents()
        run = in_background(lambda: method.repair(second, key=columns, updates=False))
        eventually(watcher.blocked, "the second repair waits")
    with refused("40001", naming=["again"]):
        run.result(PATIENCE)
    assert items.local.contents() == after


@pytest.mark.repairs(by_push=False)
def test_an_old_snapshot_bears_writes_to_other_rows(items: Pair, method: Method) -> None:
    items.local.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM items")
    items.local.session().run("INSERT INTO items VALUES (1000, 'mine', NULL)")
    assert written(method.repair(items, key="", deletes=True)) == PLANTED.under("")
    items.local.run("COMMIT")
    agree(method, items, Counts(extra=1))


@pytest.mark.repairs(by_push=False)
def test_a_repair_blocks_neither_readers_nor_other_rows(items: Pair, method: Method) -> None:
    other = items.acting_as("postgres", "postgres")
    other.local.run("SET lock_timeout = '5s'")
    with items.local.connection.transaction():
        method.repair(items, deletes=True)
        agree(method, other, PLANTED)
        other.local.run("UPDATE items SET title = 'mine' WHERE id = 40")
    agree(method, items, Counts(changed=1))


@only(18)
@pytest.mark.repairs(by_push=False)
def test_repeatable_read_never_loses_a_write(items: Pair, method: Method) -> None:
    items.local.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM items")
    items.local.session().run("UPDATE items SET title = 'mine' WHERE id = 21")
    # Skipping the row and failing to serialize are both right.
    with suppress(SerializationFailure):
        assert method.repair(items)["skipped"] == 1
    items.local.run("COMMIT")
    assert items.local.column(MINE) == [21]


@only(18)
@both_protocols
def test_the_peer_is_read_in_one_snapshot(items: Pair, key: str | None) -> None:
    """Every remote transaction gives the same new title and vector to every tenth row."""
    writer, finished = items.remote.session(), False

    def rewrite() -> None:
        version = 0
        while not finished:
            version += 1
            values = f"title = 'version {version}', embedding = {point(str(version))}"
            writer.run(f"UPDATE items SET {values} WHERE id % 10 = 0")

    writing = in_background(rewrite)
    try:
        eventually(lambda: items.remote.value("SELECT max(title) FROM items") > "v", "it writes")
        runs = [LIVE.diff(items, key=key, seed=seed) for seed in range(8)]
    finally:
        finished = True
        writing.result(PATIENCE)
    for rows in runs:
        titles = [row["data"]["title"] for row in rows if row["data"]["title"] > "v"]
        assert (len(titles), len(set(titles))) == (ROWS // 10, 1)
    reconcile(LIVE, items, None, key=key)
