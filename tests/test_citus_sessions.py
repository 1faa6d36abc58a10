"""Runs on Citus in the caller's own session: its writes, its role and its settings."""

from collections.abc import Iterator

import pytest
from psycopg import sql
from support.checks import agree, ids, reconcile, refused, written
from support.citus import (
    BY_ID,
    COLUMNS,
    LOCAL,
    REFERENCE,
    Rig,
    distribute,
    each_method,
    methods,
    wiped,
)
from support.cluster import READER
from support.methods import CLIENT, LIVE, NATIVE, PUSH, SKETCH, STOCK, Method
from support.sides import PATIENCE, Pair, eventually, in_background
from support.tables import MISSING, PLANTED, ROWS, TOLERANCE, fill

from harness.citus import Citus

CHOSEN = "id IN (SELECT id FROM parents)"


@pytest.fixture
def alone(rig: Rig, single_node: Citus) -> Iterator[Rig]:
    """A coordinator that has every shard itself."""
    with wiped(single_node) as side:
        yield Rig(side, rig.plain)


def beside_parents(rig: Rig, sharded: str, by: str, columns: str = COLUMNS) -> Pair:
    """An ordinary `items`, whose every id is in a table that Citus has."""
    pair = rig.pair(sharded)
    pair.run(f"""CREATE TABLE items ({columns}); CREATE TABLE parents (id bigint PRIMARY KEY);
                 INSERT INTO parents SELECT generate_series(1, {2 * ROWS})""")
    fill(pair)
    rig.citus.run(f"SELECT {by.replace('items', 'parents')}")
    rig.citus.notices.clear()
    return pair


@pytest.mark.parametrize("by", [BY_ID, REFERENCE])
def test_a_filter_that_reads_citus_sees_the_transactions_writes(rig: Rig, by: str) -> None:
    pair = beside_parents(rig, "remote", by)
    row = "INSERT INTO items VALUES (500, 'new', NULL)"
    rig.plain.run(row)
    rig.citus.run(f"BEGIN; {row}")
    assert written(PUSH.repair(pair, deletes=True, filter=CHOSEN)) == PLANTED
    assert rig.citus.one("describe", rig.citus.sketch(filter=CHOSEN))["rows"] == ROWS + 1
    rig.citus.run("DELETE FROM items WHERE id > 10")
    assert rig.citus.value(f"SELECT count(*) FROM items WHERE {CHOSEN}") == 10
    rig.citus.run("ROLLBACK")


@methods(SKETCH, NATIVE, STOCK)
@pytest.mark.parametrize("by", [BY_ID, REFERENCE])
def test_two_repairs_under_such_a_filter(rig: Rig, how: Method, by: str, key: str | None) -> None:
    pair = beside_parents(rig, "local", by, f"{COLUMNS}, note text DEFAULT 'own'")
    options = {"key": key, "filter": CHOSEN, "ignore": "note LOCAL"}
    rig.citus.run("BEGIN")
    assert written(how.repair(pair, deletes=True, **options)) == PLANTED.under(key)
    assert written(how.repair(pair, deletes=True, **options)) == (0, 0, 0)
    rig.citus.run("COMMIT")
    assert how.truth(pair, **options) == []


@pytest.mark.parametrize("by", [REFERENCE, LOCAL])
def test_a_filter_that_reads_a_table_just_written(rig: Rig, by: str) -> None:
    pair = rig.load("local", by=by)
    pair.run("CREATE TABLE parents (id bigint)")
    pair.run(f"BEGIN; INSERT INTO parents SELECT generate_series(1, {2 * ROWS})")
    pair.remote.run("COMMIT")
    assert ids(LIVE.diff(pair, filter=CHOSEN), "missing") == MISSING
    with refused("55000", naming=["REPEATABLE READ"]):
        LIVE.repair(pair, filter=CHOSEN)
    rig.citus.run("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ")
    rig.citus.run(f"INSERT INTO parents SELECT generate_series(1, {2 * ROWS})")
    assert written(LIVE.repair(pair, deletes=True, filter=CHOSEN)) == PLANTED
    rig.citus.run("COMMIT")


def test_missing_rows_can_be_inserted_on_a_single_node(alone: Rig) -> None:
    pair = alone.load("local")
    fetched = sql.SQL("INSERT INTO items SELECT * FROM recon.fetch_missing({}, NULL::items, {})")
    pair.local.run(fetched.format(pair.peer, TOLERANCE).as_string())
    agree(LIVE, pair, PLANTED._replace(missing=0))


@methods(NATIVE, STOCK)
def test_a_single_node_is_compared_in_one_snapshot(alone: Rig, how: Method) -> None:
    pair = alone.load("local")
    holder, writer = pair.remote.lock(), pair.local.session()
    run = in_background(lambda: how.diff(pair))
    eventually(pair.remote.blocked, "the run waits for the peer")
    writer.run("INSERT INTO items VALUES (5000, 'late', NULL)")
    holder.run("COMMIT")
    assert len(run.result(PATIENCE)) == sum(PLANTED)


def through_a_view(rig: Rig) -> Pair:
    """The remote role reads `shown`, which another role owns, and Citus has the table under it."""
    pair = rig.load("remote")
    rig.citus.run("CREATE VIEW shown AS TABLE items")
    rig.citus.run(f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {READER}")
    rig.plain.run("ALTER TABLE items RENAME TO shown")
    return Pair(pair.local, pair.remote.session(READER), pair.remote.conninfo(READER))


@methods(SKETCH, NATIVE, STOCK, CLIENT)
def test_a_view_that_the_workers_were_not_told_to_grant(rig: Rig, how: Method) -> None:
    pair = through_a_view(rig)
    assert written(how.repair(pair, rel="shown", key="id", deletes=True)) == PLANTED


@methods(SKETCH, NATIVE, STOCK, CLIENT)
def test_row_security_under_an_owners_view(rig: Rig, how: Method) -> None:
    pair = through_a_view(rig)
    rig.citus.run("ALTER TABLE items ENABLE ROW LEVEL SECURITY")
    rig.citus.run("CREATE POLICY late ON items USING (id > 50)")
    before = rig.plain.contents("shown")
    with refused("22023", naming=["row security"]):
        how.repair(pair, rel="shown", key="id", deletes=True)
    assert rig.plain.contents("shown") == before


@each_method
@pytest.mark.parametrize("sharded", ["local", "remote"])
def test_a_database_that_passes_settings_on(rig: Rig, how: Method, sharded: str) -> None:
    pair = rig.load(sharded)
    rig.citus.run("ALTER DATABASE postgres SET citus.propagate_set_commands = local")
    try:
        reconcile(how, pair, PLANTED)
    finally:
        rig.citus.run("ALTER DATABASE postgres RESET citus.propagate_set_commands")


def test_ids_in_the_range_of_no_worker(rig: Rig) -> None:
    pair = rig.pair("local")
    pair.run("CREATE TABLE items (id bigserial PRIMARY KEY)")
    distribute(rig.citus)
    pair.remote.run("INSERT INTO items SELECT n::int8 << 48 FROM generate_series(5000, 5020) AS n")
    assert (LIVE.repair(pair, tolerance=0)["inserted"], rig.citus.said("WARNING")) == (21, "")
