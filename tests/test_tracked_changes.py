"""A change that fires no trigger makes runs scan, with a notice, until a refresh has mended it."""

import pytest
from support.checks import refused
from support.cluster import EXTENSION, Cluster
from support.databases import Databases
from support.sides import Pair, Side
from support.tables import ROWS
from support.tracking import (
    COLUMNS,
    PARTITIONED,
    Tracked,
    compare,
    listed,
    load,
    refresh,
    rows,
    track,
)

DELETE = "DELETE FROM items WHERE id = 1"
ARM = """DO $$ BEGIN EXECUTE (SELECT format('ALTER TABLE {0} ENABLE ALWAYS TRIGGER %I', tgname)
                             FROM pg_trigger WHERE tgrelid = '{0}'::regclass); END $$"""

CHANGES = {
    "truncate": ("TRUNCATE items", ROWS, "truncated"),
    "reload": (f"TRUNCATE items; INSERT INTO items {rows(3, ROWS)}", 2, "truncated"),
    "vacuum full": ("VACUUM FULL items", 0, "rewritten"),
    "cluster": ("CLUSTER items USING items_pkey", 0, "rewritten"),
    "rewritten column": (
        "ALTER TABLE items ALTER title TYPE text USING replace(title, 'item 300', 'new')",
        1,
        "rewritten",
    ),
    "column dropped and added": ("ALTER TABLE items DROP title, ADD title text", ROWS, "column"),
    "disabled trigger": (f"ALTER TABLE items DISABLE TRIGGER ALL; {DELETE}", 1, "trigger"),
    "trigger that is enabled again": (
        f"ALTER TABLE items DISABLE TRIGGER USER; {DELETE}; ALTER TABLE items ENABLE TRIGGER USER",
        1,
        "trigger",
    ),
    "trigger that is as it was": (
        f"ALTER TABLE items DISABLE TRIGGER USER; {DELETE}; {ARM.format('items')}",
        1,
        "trigger",
    ),
    "key renamed for a while": (
        """ALTER TABLE items RENAME id TO n; DELETE FROM items WHERE n = 1;
           ALTER TABLE items RENAME n TO id""",
        1,
        "column",
    ),
    "unlogged for a while": (
        "ALTER TABLE items SET UNLOGGED; ALTER TABLE items SET LOGGED",
        0,
        "rewritten",
    ),
}

PARTITION_CHANGES = {
    "created": (
        f"""CREATE TABLE top PARTITION OF items DEFAULT; INSERT INTO top {rows(2000, 2001)}""",
        2,
        "partition",
    ),
    "attached": (
        f"""CREATE TABLE top (LIKE items); INSERT INTO top {rows(2000, 2002)};
            ALTER TABLE items ATTACH PARTITION top DEFAULT""",
        3,
        "partition",
    ),
    "detached": ("ALTER TABLE items DETACH PARTITION low", 99, "partition"),
    "detached concurrently": ("ALTER TABLE items DETACH PARTITION low CONCURRENTLY", 99, "parti"),
    "detached for a while": (
        """ALTER TABLE items DETACH PARTITION low; DELETE FROM low WHERE id = 1;
           ALTER TABLE items ATTACH PARTITION low FOR VALUES FROM (MINVALUE) TO (100)""",
        1,
        "partition",
    ),
    "truncated": ("TRUNCATE low", 99, "truncated"),
    "dropped": ("DROP TABLE low", 99, "partition"),
    "dropped below": ("DROP TABLE high_0, high_1", 201, "partition"),
    "its trigger disabled": (
        f"ALTER TABLE low DISABLE TRIGGER ALL; {DELETE}; {ARM.format('low')}",
        1,
        "trigger",
    ),
}

HARMLESS = [
    "VACUUM (FREEZE, ANALYZE) items",
    "VACUUM FULL recon.tracking",
    "REINDEX TABLE CONCURRENTLY recon.tracking",
    "REINDEX TABLE items",
    "CREATE INDEX ON items (title)",
    "GRANT SELECT ON items TO PUBLIC; COMMENT ON TABLE items IS 'mine'",
    "ALTER TABLE items ALTER title SET DEFAULT 'x', ALTER title SET NOT NULL",
    "ALTER TABLE items RENAME TO other; ALTER TABLE other RENAME TO items",
]


def stored(side: Side) -> int:
    return int(side.value("SELECT count(*) FROM recon.tracking"))


@pytest.mark.parametrize("change", CHANGES)
def test_a_change(tracked: Tracked, change: str) -> None:
    statement, differences, reason = CHANGES[change]
    tracked.begin()
    tracked.side.run(statement)
    if change == "column dropped and added":
        # Its columns are now in another order than the other side's.
        assert compare(tracked.pair)[0] == differences
        assert reason in tracked.pair.local.said("NOTICE")
        refresh(tracked.side)
        tracked.keeps_up(differences)
    else:
        tracked.scans(differences, reason)
    tracked.side.run("SET session_replication_role = replica; INSERT INTO items VALUES (-1)")
    tracked.keeps_up(differences + 1)


@pytest.mark.parametrize("change", PARTITION_CHANGES)
def test_a_change_of_partitions(tracked: Tracked, change: str) -> None:
    statement, differences, reason = PARTITION_CHANGES[change]
    tracked.begin(PARTITIONED)
    tracked.side.run(statement)
    tracked.scans(differences, reason)


def test_harmless_changes_leave_it_usable(tracked: Tracked) -> None:
    tracked.begin()
    for count, statement in enumerate(HARMLESS, 1):
        tracked.side.run(f"DELETE FROM items WHERE id = {count}")
        tracked.side.run(statement)
        tracked.keeps_up(count)


def test_truncation_in_the_transaction_that_made_the_table(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run(f"BEGIN; TRUNCATE items; INSERT INTO items {rows(1, ROWS)}")
    track(tracked.side)
    tracked.side.run("TRUNCATE items; COMMIT")
    tracked.scans(ROWS, "could not be noted")


def test_a_column_is_added(tracked: Tracked) -> None:
    tracked.begin()
    for side in tracked.pair.local, tracked.pair.remote:
        side.run(f"ALTER TABLE items ADD n int DEFAULT {int(side is tracked.side)}")
        if side is not tracked.side:
            refresh(side)
    tracked.scans(ROWS, "column")


def test_columns_swap_their_names(tracked: Tracked) -> None:
    tracked.begin(f"CREATE TABLE items ({COLUMNS}, note text)")
    for old, new in ("title", "spare"), ("note", "title"), ("spare", "note"):
        tracked.side.run(f"ALTER TABLE items RENAME {old} TO {new}")
    tracked.scans(ROWS, "column")


@pytest.mark.parametrize("kind", ["STORED", "VIRTUAL"])
@pytest.mark.parametrize("major", [18])
def test_a_generation_expression_changes(tracked: Tracked, kind: str) -> None:
    tracked.begin(f"CREATE TABLE items ({COLUMNS}, n int GENERATED ALWAYS AS (id % 299) {kind})")
    tracked.side.run("ALTER TABLE items ALTER n SET EXPRESSION AS (id % 301)")
    tracked.scans(2, "column")


@pytest.mark.parametrize(
    ("kind", "value"),
    [("mood", "'calm'"), ("mood[]", "'{calm}'"), ("checked", "'calm'"), ("both_of", "'(1,calm)'")],
    ids=["enum", "array", "domain", "composite"],
)
def test_an_enum_label_is_renamed(tracked: Tracked, kind: str, value: str) -> None:
    tracked.begin(f"""
        CREATE TYPE mood AS ENUM ('calm', 'cross'); CREATE DOMAIN checked AS mood;
        CREATE TYPE both_of AS (n int, mood mood);
        CREATE TABLE items ({COLUMNS}, mood {kind} DEFAULT {value})""")
    for old, new in ("calm", "spare"), ("cross", "calm"), ("spare", "cross"):
        tracked.side.run(f"ALTER TYPE mood RENAME VALUE '{old}' TO '{new}'")
    tracked.scans(ROWS, "enum")


def test_a_function_of_the_filter_is_replaced(tracked: Tracked) -> None:
    function = "CREATE OR REPLACE FUNCTION kept(n int8) RETURNS bool IMMUTABLE RETURN n < {}"
    tracked.begin(f"{function.format(100)}; CREATE TABLE items ({COLUMNS})", filter="kept(id)")
    tracked.side.run(function.format(103))
    tracked.scans(3, "function", filter="kept(id)")


def test_the_filter_comes_to_name_another_function(tracked: Tracked) -> None:
    api = "CREATE SCHEMA api; CREATE FUNCTION api.kept(n int8) RETURNS bool IMMUTABLE RETURN n < {}"
    options = {"filter": "api.kept(id)"}
    tracked.begin(f"{api.format(100)}; CREATE TABLE items ({COLUMNS})", **options)
    tracked.side.run(f"ALTER SCHEMA api RENAME TO old; {api.format(103)}")
    assert compare(tracked.pair, **options)[0] == 3
    refresh(tracked.side)
    tracked.keeps_up(3, **options)


@pytest.mark.parametrize(
    "filter",
    [
        "NULLIF(state, 'live') IS NULL",
        "state IS DISTINCT FROM 'live' AND state <> 'gone'",
        "CASE state WHEN 'live' THEN true ELSE state = 'new' END",
    ],
)
def test_a_filter_that_would_read_otherwise_is_refused(pair: Pair, filter: str) -> None:
    load(
        pair,
        f"CREATE EXTENSION citext; CREATE TABLE items ({COLUMNS}, state citext DEFAULT 'Live')",
    )
    with refused("22023", naming=["search_path"]):
        track(pair.remote, filter=filter)
    track(pair.remote, filter="state IN ('live', 'new')")
    assert compare(pair, filter="state IN ('live', 'new')") == (0, "remote")


def test_a_child_inherits_from_it(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run(f"CREATE TABLE child () INHERITS (items); INSERT INTO child {rows(500, 501)}")
    assert compare(tracked.pair)[0] == 2
    with refused("0A000", naming=["inherit", "untrack"]):
        refresh(tracked.side)


def test_the_storage_is_emptied(tracked: Tracked) -> None:
    tracked.begin()
    tracked.side.run(f"{DELETE}; REFRESH MATERIALIZED VIEW recon.tracking")
    tracked.scans(1, "not been built")


def test_a_table_whose_key_is_dropped_stays_writable(pair: Pair) -> None:
    Tracked(pair, "local").begin()
    pair.local.run("ALTER TABLE items DROP id; INSERT INTO items VALUES ('new'); DELETE FROM items")
    assert not listed(pair.local)["usable"]
    assert refresh(pair.local, None) == 0
    assert "items was not refreshed" in pair.local.said("WARNING")


@pytest.mark.parametrize("create", [f"CREATE TABLE items ({COLUMNS})", PARTITIONED], ids=len)
@pytest.mark.parametrize(
    "end",
    [
        "DROP TABLE items",
        "DROP SCHEMA public CASCADE",
        "SET session_replication_role = replica; DROP TABLE items",
        "SELECT recon.untrack('items')",
    ],
)
def test_nothing_is_left_behind(pair: Pair, create: str, end: str) -> None:
    Tracked(pair, "local").begin(create)
    pair.local.run(DELETE)
    assert stored(pair.local) > 0
    pair.local.run(f"BEGIN; DELETE FROM items; {end}; COMMIT")
    assert (stored(pair.local), pair.local.rows("TABLE recon.tracked")) == (0, [])
    assert pair.local.rows("SELECT FROM pg_trigger WHERE tgfoid = 'recon._note'::regproc") == []


def test_the_extension_is_dropped(cluster: Cluster, databases: Databases, major: int) -> None:
    side, other = (databases.create(cluster.server(major, "local")) for _ in range(2))
    load(Pair.of(side, other), PARTITIONED)
    track(side)
    with refused("2BP01", ours=False):
        side.run(f"DROP EXTENSION {EXTENSION}")
    side.run(f"BEGIN; {DELETE}; DROP EXTENSION {EXTENSION} CASCADE; COMMIT")
    side.run(f"INSERT INTO items {rows(1, 1)}; UPDATE items SET title = 'new'")
    left = """SELECT FROM pg_trigger UNION ALL SELECT FROM pg_event_trigger
              UNION ALL SELECT FROM pg_class WHERE relnamespace::regnamespace::text = 'recon'"""
    assert side.rows(left) == []
    side.run(f"CREATE EXTENSION {EXTENSION}")
    assert side.rows("TABLE recon.tracked") == []
