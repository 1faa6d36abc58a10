"""Which runs use whose tracking, what they then read, and which tables cannot be tracked."""

from typing import Any

import pytest
from support.checks import reconcile, refused
from support.cluster import Cluster
from support.methods import CLIENT, NATIVE, PUSH, SKETCH, STOCK, Method
from support.sides import Pair, Side, eventually, only
from support.tables import PLANTED, ROWS, TOLERANCE, plant, point
from support.tracking import COLUMNS, Tracked, compare, listed, load, refresh, rows, track

DIFFERENCES = sum(PLANTED)

CHOICES: dict[str, tuple[dict[str, Any] | None, dict[str, Any] | None, dict[str, Any], str]] = {
    "neither": (None, None, {}, "none"),
    "both": ({}, {}, {}, "both"),
    "here": ({}, None, {}, "local"),
    "there": (None, {}, {}, "remote"),
    "the peer's seed comes first": ({"seed": 5}, {"seed": 6}, {}, "remote"),
    "the peer's tolerance comes first": ({"tolerance": 1e-3}, {}, {}, "remote"),
    "a larger tolerance": ({}, {}, {"tolerance": 0.1}, "both"),
    "a smaller tolerance": ({}, {}, {"tolerance": 1e-3}, "none"),
    "smaller than the peer's": ({"tolerance": 1e-3}, {}, {"tolerance": 1e-3}, "local"),
    "tracked exactly": ({"tolerance": 0}, {"tolerance": 0}, {}, "both"),
    "the defaults spelt out": (
        {},
        {},
        {"key": "id", "vector": "embedding", "metric": "l2"},
        "both",
    ),
    "another metric": ({}, {}, {"metric": "l1"}, "none"),
    "another key": ({}, {}, {"key": "id, title"}, "none"),
    "no key": ({}, {}, {"key": ""}, "none"),
    "fewer columns": ({}, {}, {"ignore": "title"}, "none"),
    "more columns": ({"ignore": "title"}, {}, {}, "remote"),
    "a filter": ({}, {}, {"filter": "id > 3"}, "none"),
    "no filter": ({}, {"filter": "id > 3"}, {}, "local"),
    "one filter": ({"filter": "id>3"}, {"filter": "(ID > 3)"}, {"filter": "items.id > 3"}, "both"),
    "another filter": ({"filter": "id > 3"}, {"filter": "id > 4"}, {"filter": "id > 3"}, "local"),
}
"""How the local and the remote side track, the run's arguments, and whose tracking it uses."""

UNTRACKABLE = {
    "view": ("CREATE VIEW t AS TABLE items", {"key": "id"}, "0A000", "ordinary"),
    "unlogged": (f"CREATE UNLOGGED TABLE t ({COLUMNS})", {}, "0A000", "unlogged"),
    "temporary": (f"CREATE TEMP TABLE t ({COLUMNS})", {}, "0A000", "temporary"),
    "parent": (
        f"CREATE TABLE t ({COLUMNS}); CREATE TABLE u () INHERITS (t)",
        {},
        "0A000",
        "inherit",
    ),
    "foreign partition": (
        """CREATE EXTENSION IF NOT EXISTS postgres_fdw;
           CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw;
           CREATE TABLE t (LIKE items) PARTITION BY LIST (id);
           CREATE FOREIGN TABLE u PARTITION OF t DEFAULT SERVER s""",
        {"key": "id"},
        "0A000",
        "foreign",
    ),
    "keyless": ("CREATE TABLE t (LIKE items)", {}, "22023", "key"),
    "repeated key": (
        "CREATE TABLE t AS TABLE items UNION ALL TABLE items",
        {"key": "id"},
        "21000",
        "key",
    ),
    "name of an object": (f"CREATE TABLE t ({COLUMNS}, owner regrole)", {}, "0A000", "owner"),
    "clock": (
        f"CREATE TABLE t ({COLUMNS})",
        {"filter": "now() > '2020-01-01'"},
        "22023",
        "immutable",
    ),
    "subquery": (
        f"CREATE TABLE t ({COLUMNS})",
        {"filter": "id IN (SELECT 1)"},
        "22023",
        "immutable",
    ),
    "system column": (
        f"CREATE TABLE t ({COLUMNS})",
        {"filter": "ctid > '(0,1)'"},
        "22023",
        "immutable",
    ),
    "no tolerance": (f"CREATE TABLE t ({COLUMNS})", {"tolerance": None}, "22023", "tolerance"),
    "no build": (f"CREATE TABLE t ({COLUMNS})", {"build": None}, "22", "build"),
}


@pytest.mark.parametrize("choice", CHOICES)
def test_whose_tracking_is_used(items: Pair, choice: str) -> None:
    ours, theirs, options, used = CHOICES[choice]
    for side, given in (items.local, ours), (items.remote, theirs):
        if given is not None:
            track(side, **given)
    items.remote.run("DELETE FROM items WHERE id = 100")
    assert compare(items, **options)[1] == used


@pytest.mark.parametrize("method", [NATIVE, PUSH, STOCK, CLIENT, SKETCH], ids=[*"npscK"])
@pytest.mark.repairs
def test_each_method_repairs_a_tracked_table(items: Pair, method: Method) -> None:
    for side in items.local, items.remote:
        track(side)
    report = reconcile(method, items, PLANTED)
    used = "both" if method in (NATIVE, PUSH) else "none"
    assert report["details"].get("tracked", "none") == used
    Tracked(items, "local").keeps_up(0)


def test_fetch_missing(items: Pair) -> None:
    track(items.remote)
    assert sorted(row["id"] for row in NATIVE.missing(items)) == [1, 2, 3, 4, 5]
    assert items.local.one("last_run")["details"]["tracked"] == "remote"


def test_the_setting_makes_both_sides_scan(items: Pair) -> None:
    for side in items.local, items.remote:
        track(side, seed=9)
    assert compare(items) == (DIFFERENCES, "both")
    assert items.local.one("last_run")["details"]["seed"] == 9
    items.local.run("SET recon.use_tracking = off")
    assert compare(items) == (DIFFERENCES, "none")
    assert items.local.one("last_run")["details"]["seed"] == 1


def test_a_peer_of_0_1_0(cluster: Cluster, local: Side, major: int) -> None:
    remote = cluster.side(major, "remote", "0.1.0")
    pair = Pair.of(local, remote)
    plant(pair)
    track(local)
    assert compare(pair) == (DIFFERENCES, "none")
    remote.close()


def test_parts(tracked: Tracked) -> None:
    options = {"vector": "embedding WITHIN 0.01; score WITHIN 0.5", "tolerance": None}
    tracked.begin(f"CREATE TABLE items ({COLUMNS}, score float8 DEFAULT random() / 100)", **options)
    tracked.side.run("UPDATE items SET score = score + id / 4.0 + 0.1 WHERE id <= 4")
    tracked.keeps_up(3, **options)
    finer = options | {"vector": "embedding WITHIN 0.02; score WITHIN 0.2"}
    assert compare(tracked.pair, **finer) == (4, "none")


@only(18)
@pytest.mark.parametrize("drift", [1e-6, 2e-3])
@pytest.mark.parametrize("sides", ["both", "local", "remote"])
def test_a_table_of_many_pages_in_little_memory(pair: Pair, drift: float, sides: str) -> None:
    plant(pair, rows=30_000, drift=drift)
    pair.run("SET recon.max_memory = '1MB'")
    for name in "local", "remote":
        side = getattr(pair, name)
        if sides in (name, "both"):
            track(side)
        side.run(f"UPDATE items SET embedding = {point('-id')} WHERE id % 97 = {len(name)}")
    assert compare(pair)[1] == sides
    assert pair.local.one("last_run")["details"]["slices"] > 1
    pair.remote.run("DELETE FROM items WHERE id % 5 = 0")
    for side in pair.local, pair.remote:
        refresh(side, None)
    assert compare(pair)[1] == sides


@only(18)
def test_a_large_backlog_is_scanned(pair: Pair) -> None:
    Tracked(pair, "remote").begin()
    pair.remote.run(f"INSERT INTO items {rows(1001, 61_000)}; DELETE FROM items WHERE id > 1001")
    assert compare(pair) == (1, "local")
    assert "rows were written since the last refresh" in pair.local.said("NOTICE")
    assert refresh(pair.remote) == 60_000
    assert compare(pair) == (1, "both")


def test_a_run_reads_only_rows_that_were_written_or_differ(pair: Pair) -> None:
    load(pair, count=20_000)
    pair.run("ANALYZE items")
    for side in pair.local, pair.remote:
        track(side)
    pair.run("UPDATE items SET title = 'new' WHERE id BETWEEN 100 AND 199")
    pair.remote.run("UPDATE items SET title = 'new' WHERE id BETWEEN 1 AND 10")
    pair.run("SELECT pg_stat_force_next_flush()")
    read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'items'"
    before = [side.value(read) for side in (pair.local, pair.remote)]
    assert len(NATIVE.diff(pair)) == 10
    eventually(lambda: not pair.remote.visitors(), "the peer's backend has gone")
    pair.run("SELECT pg_stat_force_next_flush()")
    for side, start in zip((pair.local, pair.remote), before, strict=True):
        assert 100 <= side.value(read) - start < 400


def test_the_view(pair: Pair) -> None:
    load(pair)
    start = pair.local.value("SELECT now()")
    track(pair.local, ignore="title", seed=3)
    state = listed(pair.local)
    assert state.pop("refreshed") > start and 40 * ROWS < state.pop("bytes") < 120 * ROWS
    assert state == {
        **{"rel": "items", "tolerance": TOLERANCE, "rows": ROWS, "pending": 0},
        **{"usable": True, "reason": None},
        "details": dict.fromkeys(["vector", "metric", "key", "filter"])
        | {"tolerance": TOLERANCE, "ignore": "title", "seed": 3},
    }


def test_track_again_replaces_the_tracking(items: Pair) -> None:
    track(items.local)
    track(items.local, key="id, title")
    items.local.run("UPDATE items SET title = 'new' WHERE id = 100")
    assert compare(items)[1] == "none"
    assert compare(items, key="id, title")[1] == "local"


def test_names_that_need_quoting(pair: Pair) -> None:
    name = '"it\'s ""a"" table"'
    load(pair)
    pair.run(f'ALTER TABLE items RENAME id TO "the \'k\\ey"; ALTER TABLE items RENAME TO {name}')
    for side in pair.local, pair.remote:
        track(side, name)
    pair.remote.run(f"DELETE FROM {name} WHERE title = 'item 1'")
    assert compare(pair, rel=name) == (1, "both")


@pytest.mark.parametrize("case", UNTRACKABLE)
def test_what_cannot_be_tracked(items: Pair, case: str) -> None:
    create, options, state, word = UNTRACKABLE[case]
    items.local.run(create)
    with refused(state, naming=[word]):
        track(items.local, "t", **options)
    assert items.local.rows("TABLE recon.tracked") == []


@pytest.mark.parametrize("function", ["refresh", "untrack"])
def test_a_table_that_is_not_tracked(items: Pair, function: str) -> None:
    with refused("55000", naming=["items", "not tracked"]):
        items.local.call(function, "items")


@pytest.mark.parametrize(
    "trigger",
    [
        "BEFORE INSERT ON items FOR EACH ROW EXECUTE FUNCTION recon._note()",
        "AFTER INSERT ON items EXECUTE FUNCTION recon._note()",
    ],
    ids=["before", "statement"],
)
def test_the_trigger_function_refuses_other_uses(items: Pair, trigger: str) -> None:
    items.local.run(f"CREATE TRIGGER mine {trigger}")
    with refused("0A000", "22023", "55000"):
        items.local.run("INSERT INTO items VALUES (500)")
    assert compare(items) == (DIFFERENCES, "none")
