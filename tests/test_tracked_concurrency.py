"""Tracking beside other transactions: it misses none of their writes, and holds none of them up."""

from functools import partial
from random import Random
from threading import Event

import psycopg
import pytest
from support.checks import ids
from support.methods import NATIVE
from support.sides import PATIENCE, Pair, Side, during, eventually, in_background
from support.tables import ROWS
from support.tracking import COLUMNS, Tracked, compare, listed, load, refresh, rows, track

RETITLE = "UPDATE items SET title = 'new' WHERE id = {}"
LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]


def impatient(side: Side) -> Side:
    """A session that fails where it would wait for a lock."""
    session = side.session()
    session.run("SET lock_timeout = 1")
    return session


@pytest.mark.parametrize("level", LEVELS)
def test_track_in_an_older_snapshot(tracked: Tracked, level: str) -> None:
    tracked.begin()
    tracked.side.run("SELECT recon.untrack('items')")
    tracked.side.run(f"BEGIN ISOLATION LEVEL {level}; TABLE items")
    tracked.side.session().run(f"{RETITLE.format(1)}; DELETE FROM items WHERE id = 2")
    track(tracked.side)
    tracked.side.run("COMMIT")
    tracked.keeps_up(2)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("rebuild", [False, True])
def test_refresh_in_an_older_snapshot(pair: Pair, level: str, rebuild: bool) -> None:
    tracked = Tracked(pair, "local")
    tracked.begin()
    pair.local.run(RETITLE.format(1))
    pair.local.run(f"BEGIN ISOLATION LEVEL {level}; TABLE items")
    other = pair.local.session()
    other.run(RETITLE.format(2))
    refresh(other)
    other.run(RETITLE.format(3))
    refresh(pair.local, rebuild=rebuild)
    assert compare(pair) == ((3, "both") if level == "READ COMMITTED" else (1, "remote"))
    pair.local.run("COMMIT")
    tracked.keeps_up(3)


def test_a_snapshot_from_before_the_tracking(pair: Pair) -> None:
    load(pair)
    pair.local.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other = pair.local.session()
    other.run(RETITLE.format(1))
    track(other)
    assert compare(pair) == (0, "none")
    pair.local.run(f"{RETITLE.format(2)}; COMMIT")
    assert compare(pair) == (2, "local")


@pytest.mark.parametrize(
    "change",
    [
        "SELECT recon.untrack('items')",
        "SELECT recon.track('items', 0.01, key => 'title')",
        "ALTER TABLE items DISABLE TRIGGER USER",
    ],
)
def test_a_snapshot_from_before_the_trigger_changed(pair: Pair, change: str) -> None:
    Tracked(pair, "local").begin()
    pair.local.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    pair.local.session().run(change)
    pair.local.run(RETITLE.format(1))
    assert compare(pair) == (1, "remote")


def test_refresh_of_all_deadlocks_no_writer(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run(f"CREATE TABLE later ({COLUMNS})")
    track(pair.local, "later")
    pair.local.run("ALTER TABLE items ENABLE TRIGGER ALL; ALTER TABLE later ENABLE TRIGGER ALL")
    writer = pair.local.session()
    writer.run(f"BEGIN; INSERT INTO later {rows(1, 1)}")
    assert refresh(pair.local, None) == ROWS
    assert "later was not refreshed" in pair.local.said("WARNING")
    writer.run("COMMIT")
    assert refresh(pair.local, None) == 1


def test_sync_blocks_no_writer_to_mend_the_trigger(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run("ALTER TABLE items ENABLE TRIGGER ALL")
    pair.local.run("BEGIN")
    NATIVE.repair(pair)
    impatient(pair.local).run(RETITLE.format(1))


def test_a_serializable_run_with_a_filter_scans(pair: Pair) -> None:
    Tracked(pair, "local").begin(filter="id < 50")
    pair.local.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert compare(pair, filter="id < 50") == (0, "remote")


def test_track_waits_for_a_writer(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run("SELECT recon.untrack('items')")
    during(tracked.side, RETITLE.format(1), lambda: track(tracked.side))
    tracked.keeps_up(1)


@pytest.mark.parametrize("rebuild", [False, True])
@pytest.mark.parametrize("count", [1, 600])
def test_a_long_transaction_commits_after_a_refresh(
    tracked: Tracked, rebuild: bool, count: int
) -> None:
    tracked.begin()
    slow = tracked.side.session()
    slow.run(f"BEGIN; INSERT INTO items {rows(1001, 1000 + count)}")
    tracked.side.run(RETITLE.format(1))
    refresh(impatient(tracked.side), rebuild=rebuild)
    assert compare(tracked.pair) == (1, "both")
    slow.run("COMMIT")
    tracked.keeps_up(1 + count)


def test_a_first_refresh_builds_and_blocks_no_writer(tracked: Tracked) -> None:
    tracked.begin()
    track(tracked.side, build=False)
    assert "not been built" in listed(tracked.side)["reason"]
    writer = impatient(tracked.side)
    writer.run(f"BEGIN; {RETITLE.format(1)}")
    builder = impatient(tracked.side)
    builder.run("BEGIN")
    assert refresh(builder) == ROWS
    writer.run(f"COMMIT; {RETITLE.format(2)}")
    builder.run("COMMIT")
    tracked.keeps_up(2)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_two_refreshes_at_once(pair: Pair, level: str, end: str) -> None:
    tracked = Tracked(pair, "remote")
    tracked.begin()
    first, second = tracked.side.session(), tracked.side.session()
    tracked.side.run(RETITLE.format(1))
    first.run("BEGIN; SELECT recon.refresh('items')")
    tracked.side.run(RETITLE.format(2))
    second.run(f"SET default_transaction_isolation = '{level}'")
    waiting = in_background(lambda: refresh(second))
    eventually(tracked.side.blocked, "the second waits")
    assert compare(pair) == (2, "both")
    first.run(end)
    assert waiting.result(PATIENCE) == (1 if end == "COMMIT" else 2)
    tracked.keeps_up(2)


@pytest.mark.parametrize("rebuild", [False, True])
def test_a_refresh_during_a_run(pair: Pair, rebuild: bool) -> None:
    """The filter holds the peer's run up once it has its snapshot, as it reads the written rows."""
    options = {"filter": "gate(id)"}
    Tracked(pair, "remote").begin(
        f"""CREATE TABLE items ({COLUMNS});
            CREATE FUNCTION gate(int8) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS
                $$ BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END $$""",
        **options,
    )
    other = pair.remote.session()
    other.run(f"{RETITLE.format(1)}; SELECT pg_advisory_lock(1)")
    run = in_background(lambda: NATIVE.diff(pair, **options))
    eventually(pair.remote.blocked, "the run is held up")
    other.run(f"{RETITLE.format(2)}; UPDATE items SET title = 'item 1' WHERE id = 1")
    refresh(other, rebuild=rebuild)
    other.run("VACUUM items, recon.tracking")
    other.run("SELECT pg_advisory_unlock(1)")
    assert ids(run.result(PATIENCE), "changed") == [1]
    assert pair.local.one("last_run")["details"]["tracked"] == "both"
    assert ids(NATIVE.diff(pair, **options), "changed") == [2]


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("rebuild", [False, True])
def test_writers_neither_wait_nor_fail(pair: Pair, level: str, rebuild: bool) -> None:
    tracked = Tracked(pair, "local")
    tracked.begin()
    pair.local.run(f"{RETITLE.format(1)}; {RETITLE.format(2)}")
    sessions = one, two, refresher = [impatient(pair.local) for _ in range(3)]
    for session in sessions:
        session.run(f"BEGIN ISOLATION LEVEL {level}; SET LOCAL enable_seqscan = off")
    one.run(f"{RETITLE.format(1)}; INSERT INTO items {rows(-999, -400)}")
    refresh(refresher, rebuild=rebuild)
    two.run(RETITLE.format(200))
    refresh(refresher)
    held = "SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND pid = %s"
    assert pair.local.value(held, refresher.pid) == 0
    for session in two, refresher, one:
        session.run("COMMIT")
    tracked.keeps_up(603)


def test_a_serializable_run_conflicts_as_a_scan_would(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run("CREATE TABLE verdicts (equal bool)")
    writer = pair.local.session()
    writer.run("BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE verdicts")
    pair.local.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert NATIVE.diff(pair) == []
    pair.local.run("INSERT INTO verdicts VALUES (true)")
    writer.run(f"INSERT INTO items {rows(500, 500)}; COMMIT")
    with pytest.raises(psycopg.errors.SerializationFailure):
        pair.local.run("COMMIT")


def test_sync_refreshes_unless_another_refresh_runs(pair: Pair) -> None:
    tracked = Tracked(pair, "local")
    tracked.begin()
    pair.remote.run(RETITLE.format(1))
    assert (NATIVE.repair(pair)["updated"], listed(pair.local)["pending"]) == (1, 0)
    pair.remote.run(RETITLE.format(2))
    other = pair.local.session()
    other.run("BEGIN; SELECT recon.refresh('items')")
    assert (NATIVE.repair(pair)["updated"], listed(pair.local)["pending"]) == (1, 1)
    other.run("COMMIT")
    assert pair.local.said("WARNING") == ""
    tracked.keeps_up(0)


def test_a_busy_table(pair: Pair) -> None:
    """However writers and refreshes interleave, each snapshot's tracking is that of its rows."""
    Tracked(pair, "local").begin()
    stop = Event()

    def work(seed: int, session: Side) -> None:
        random = Random(seed)
        while not stop.is_set():
            id = random.randrange(1, 2 * ROWS) * 3 + seed
            writes = [
                f"INSERT INTO items {rows(id, id)} ON CONFLICT (id) DO UPDATE SET title = random()",
                f"DELETE FROM items WHERE id = {id}",
            ]
            refreshes = [f"SELECT recon.refresh('items', {random.random() < 0.1})"]
            session.run(f"""BEGIN ISOLATION LEVEL {random.choice(LEVELS[: 2 + (seed > 2)])};
                {random.choice(writes if seed < 3 else refreshes)}; SELECT pg_sleep(0.002);
                {random.choice(["COMMIT", "COMMIT", "ROLLBACK"])}""")

    sessions = [pair.local.session() for _ in range(5)]
    workers = [in_background(partial(work, *numbered)) for numbered in enumerate(sessions)]
    try:
        for _ in range(15):
            pair.local.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
            assert compare(pair)[1] == "both"
            pair.local.run("COMMIT")
    finally:
        stop.set()
        for worker in workers:
            worker.result(PATIENCE)
    # A write that was missed would hide among its neighbours' differences, until those are gone.
    assert NATIVE.repair(pair, deletes=True, max_fraction=1)["updated"] > 0
    Tracked(pair, "local").keeps_up(0)
    assert NATIVE.diff(pair) == [] and pair.local.one("last_run")["details"]["rows_fetched"] == 0
