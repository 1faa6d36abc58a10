"""The arguments that govern a repair, and what a repair reports."""

from itertools import product

import pytest
from psycopg import sql
from support.checks import agree, found, reconcile, refused, written
from support.cluster import READER, WRITER
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, invocation, only
from support.tables import PLANTED, ROWS, TOLERANCE, Counts

pytestmark = pytest.mark.repairs

REPORT = [
    *("inserted", "updated", "deleted", "skipped", "missing", "extra", "changed"),
    *("local_rows", "remote_rows", "bytes_sent", "bytes_received", "round_trips"),
    *("method", "resolution", "seconds", "details"),
]


@pytest.mark.repairs(by_push=False)
def test_by_default_nothing_is_deleted(items: Pair, method: Method) -> None:
    report = method.repair(items)
    assert list(report) == REPORT
    assert (found(report), written(report)) == (PLANTED, PLANTED._replace(extra=0))
    assert (report["local_rows"], report["remote_rows"], report["skipped"]) == (298, ROWS, 0)
    assert items.local.one("last_run") == report
    agree(method, items, Counts(extra=PLANTED.extra))


@only(18)
@pytest.mark.parametrize(("inserts", "deletes", "updates"), list(product([False, True], repeat=3)))
def test_each_kind_is_written_on_request(
    items: Pair, method: Method, inserts: bool, deletes: bool, updates: bool
) -> None:
    report = method.repair(items, inserts=inserts, updates=updates, deletes=deletes)
    done = Counts(PLANTED.missing * inserts, PLANTED.extra * deletes, PLANTED.changed * updates)
    assert (found(report), written(report), report["skipped"]) == (PLANTED, done, 0)
    agree(method, items, Counts(*(all_ - some for all_, some in zip(PLANTED, done, strict=True))))


def test_a_dry_run_writes_nothing(items: Pair, method: Method) -> None:
    before = items.local.contents()
    items.local.run("SET default_transaction_read_only = on")
    assert written(method.repair(items, dry_run=True, deletes=True)) == PLANTED
    assert items.local.contents() == before


def test_max_changes(items: Pair, method: Method) -> None:
    before = items.local.contents()
    with refused("P0003", naming=[method.name("max_changes"), "11", "12"]):
        method.repair(items, deletes=True, max_changes=11)
    method.repair(items, deletes=True, max_changes=11, dry_run=True)
    assert method.name("max_changes") in items.local.said("WARNING")
    assert items.local.contents() == before
    assert sum(written(method.repair(items, max_changes=9))) == 9


def test_max_fraction(items: Pair, method: Method) -> None:
    items.remote.run("DELETE FROM items WHERE id > 200; UPDATE items SET title = '' WHERE id > 150")
    before = items.local.contents()
    options = {"deletes": True, "capacity": 200}
    with refused("P0003", naming=[method.name("max_fraction"), "157"]):
        method.repair(items, **options)
    method.repair(items, dry_run=True, **options)
    assert method.name("max_fraction") in items.local.said("WARNING")
    assert items.local.contents() == before
    assert written(method.repair(items, max_fraction=0.53, **options)) == Counts(5, 103, 54)


@only(15)
@pytest.mark.parametrize("rows", [100, 101])
def test_max_fraction_lets_a_hundred_rows_go(items: Pair, method: Method, rows: int) -> None:
    items.remote.run("TRUNCATE items")
    items.local.run("DELETE FROM items WHERE id > %s", rows + PLANTED.missing)
    if rows <= 100:
        assert method.repair(items, deletes=True, capacity=200)["deleted"] == rows
    else:
        with refused("P0003"):
            method.repair(items, deletes=True, capacity=200)


def test_max_fraction_does_not_count_inserts(items: Pair, method: Method) -> None:
    items.local.run("DELETE FROM items WHERE id NOT BETWEEN 30 AND 139")
    assert written(method.repair(items, capacity=200, max_fraction=0.01)) == Counts(missing=190)


@pytest.mark.repairs(by_push=False)
def test_a_repair_is_part_of_the_callers_transaction(items: Pair, method: Method) -> None:
    before = items.local.contents()
    with items.local.connection.transaction(force_rollback=True):
        items.local.run("DELETE FROM items WHERE id = 40")
        reconcile(method, items, PLANTED._replace(missing=PLANTED.missing + 1))
        assert items.local.session().contents() == before
    assert items.local.contents() == before


def test_selecting_every_column_of_the_report_runs_once(items: Pair) -> None:
    call = invocation("sync", items.peer, "items", TOLERANCE, deletes=True)
    (report,) = items.local.records(f"SELECT ({call}).*")
    assert written(report) == PLANTED


def test_two_syncs_merge_two_tables(items: Pair) -> None:
    items.remote.run("CREATE EXTENSION dblink")
    for pair in items, Pair.of(items.remote, items.local):
        LIVE.repair(pair, updates=False)
    agree(LIVE, items, Counts(changed=PLANTED.changed))


def test_inserting_the_missing_rows_by_hand(items: Pair, method: Method) -> None:
    row_type = sql.SQL("NULL::items")
    if method is SKETCH:
        call = invocation("missing", items.remote.sketch(tolerance=TOLERANCE), row_type)
    else:
        call = invocation("fetch_missing", items.peer, row_type, TOLERANCE)
    items.local.run(f"INSERT INTO items SELECT * FROM {call}")
    agree(method, items, PLANTED._replace(missing=0))


@pytest.mark.repairs
@pytest.mark.sql_only
def test_last_run_belongs_to_the_connection(items: Pair, method: Method) -> None:
    method.diff(items)
    report = items.local.one("last_run")
    assert (found(report), written(report)) == (PLANTED, Counts())
    assert [row for row in items.local.session().call("last_run") if any(row.values())] == []


@pytest.mark.repairs(by_push=False)
def test_runs_shows_a_role_its_own_committed_repairs(items: Pair, method: Method) -> None:
    items.run(f"GRANT ALL ON items TO {WRITER}, {READER}")
    users = items.acting_as(WRITER, READER)
    start = items.local.value("SELECT clock_timestamp()")
    recent = f"SELECT * FROM recon.runs WHERE finished >= '{start}'"

    method.diff(users)
    method.repair(users, dry_run=True)
    with users.local.connection.transaction(force_rollback=True):
        method.repair(users)
    assert users.local.records(recent) == []

    report = method.repair(users)
    (run,) = users.local.records(recent)
    assert {name: run[name] for name in REPORT[:12]} == {name: report[name] for name in REPORT[:12]}
    assert set(run) == {*REPORT, "finished", "rel", "peer"}
    assert run["rel"] in {"items", "public.items"}
    assert items.local.session(READER).records(recent) == []


@only(18)
def test_runs_keeps_the_newest_ten_thousand(pair: Pair) -> None:
    pair.local.run(
        "CREATE TABLE first (id int PRIMARY KEY); CREATE TABLE later (id int PRIMARY KEY)"
    )
    sketch = pair.local.sketch("first", tolerance=0, capacity=1)
    pair.local.call("apply", sketch, "first")
    call = invocation("apply", sketch, "later")
    pair.local.run(f"DO $$ BEGIN FOR n IN 1..10000 LOOP PERFORM {call}; COMMIT; END LOOP; END $$")
    kept = pair.local.rows("SELECT rel LIKE '%later', count(*) FROM recon.runs GROUP BY 1")
    assert kept == [(True, 10_000)]
