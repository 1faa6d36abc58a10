"""The words LOCAL and COPY, and columns that are generated from the parts."""

from typing import Any

import pytest
from support.checks import agree, reconcile, refused, written
from support.hybrid import changed_columns
from support.methods import LIVE, SKETCH, Method
from support.repairs import harmless, load, repair, trigger
from support.sides import Pair, both_protocols, only
from support.tables import EXTRA, MISSING, MOVED, PLANTED, RETITLED, Counts, create, fill, point

pytestmark = pytest.mark.repairs


def remote_ids(pair: Pair, column: str) -> list[int]:
    """The rows whose value in a column is the same on both sides."""
    query = f"SELECT id, {column}::text FROM items"
    return sorted(n for n, _ in set(pair.local.rows(query)) & set(pair.remote.rows(query)))


@pytest.fixture
def stamped(pair: Pair) -> Pair:
    """The standard table, with three columns in which every row differs."""
    pair.run("""CREATE TABLE items (id bigint PRIMARY KEY, title text, embedding real[],
                                    mine text DEFAULT 'default', stamp text, plain text)""")
    fill(pair)
    for side, word in (pair.local, "local"), (pair.remote, "remote"):
        side.run(f"UPDATE items SET mine = '{word}', stamp = '{word}', plain = '{word}'")
    return pair


@pytest.mark.parametrize("own_id", ["serial", "bigint GENERATED ALWAYS AS IDENTITY"])
def test_each_side_keeps_its_own_ids(method: Method, pair: Pair, own_id: str) -> None:
    for side, mine in (pair.local, 7), (pair.remote, 8):
        side.run(f"""CREATE TABLE items (id {own_id} PRIMARY KEY, node_id int NOT NULL UNIQUE,
                                         collection_id int NOT NULL DEFAULT {mine},
                                         title text, embedding real[])""")
    fill(pair, into="items (node_id, title, embedding)")
    before = dict(pair.local.rows("SELECT node_id, id FROM items"))
    options: dict[str, Any] = {"key": "node_id", "ignore": "id LOCAL, collection_id local"}
    assert written(method.repair(pair, deletes=True, dry_run=True, **options)) == PLANTED
    reconcile(method, pair, PLANTED, **options)
    after = dict(pair.local.rows("SELECT node_id, id FROM items"))
    assert sorted(after.pop(n) for n in MISSING) == [len(before) + n for n in MISSING]
    assert after == {n: own for n, own in before.items() if n not in EXTRA}
    assert pair.local.column("SELECT DISTINCT collection_id FROM items") == [7]


@both_protocols
def test_the_words_say_which_writes_copy_a_column(stamped: Pair, key: str | None) -> None:
    reconcile(LIVE, stamped, PLANTED.under(key), ignore="mine LOCAL, stamp COPY, plain", key=key)
    every = sorted(MISSING + MOVED + RETITLED)
    inserted = every if key == "" else MISSING
    assert (remote_ids(stamped, "stamp"), remote_ids(stamped, "plain")) == (every, inserted)
    defaults = stamped.local.column("SELECT id FROM items WHERE mine <> 'local' ORDER BY id")
    assert (defaults, remote_ids(stamped, "mine")) == (inserted, [])


def test_a_sketch_carries_no_ignored_column_whatever_its_word(
    stamped: Pair, key: str | None
) -> None:
    marked = stamped.remote.sketch(tolerance=0.01, ignore="mine LOCAL, stamp COPY, plain", key=key)
    assert marked == stamped.remote.sketch(tolerance=0.01, ignore="mine, stamp, plain", key=key)
    report = stamped.local.one("apply", marked, "items", ignore="mine LOCAL", deletes=True)
    assert written(report) == PLANTED.under(key)
    values = stamped.local.rows("SELECT DISTINCT mine, stamp FROM items ORDER BY mine")
    assert values == [("default", None), ("local", "local")]


@both_protocols
def test_missing_rows_leave_a_local_column_null(stamped: Pair) -> None:
    rows = LIVE.missing(stamped, ignore="mine LOCAL, stamp COPY, plain")
    values = [(row["mine"], row["stamp"], row["plain"]) for row in rows]
    assert values == [(None, "remote", "remote")] * len(MISSING)


@both_protocols
def test_a_local_column_need_not_be_on_the_peer_and_one_to_copy_must(stamped: Pair) -> None:
    stamped.remote.run("ALTER TABLE items DROP mine")
    with refused("42703", naming=["mine", "COPY"]):
        LIVE.repair(stamped, ignore="mine COPY, stamp, plain")
    reconcile(LIVE, stamped, PLANTED, ignore="mine LOCAL, stamp, plain")


@both_protocols
def test_a_column_that_only_the_peer_has_may_be_local(stamped: Pair) -> None:
    stamped.local.run("ALTER TABLE items DROP mine")
    reconcile(LIVE, stamped, PLANTED, ignore="mine LOCAL, stamp, plain")


@both_protocols
def test_bits_that_follow_the_vector_are_not_left_stale(pair: Pair, key: str | None) -> None:
    create(pair)
    fill(pair)
    signs = "(SELECT string_agg((x > 0)::int::text, '')::bit(8) FROM unnest(embedding) AS x)"
    pair.run(f"ALTER TABLE items ADD signs bit(8); UPDATE items SET signs = {signs}")
    reconcile(LIVE, pair, PLANTED.under(key), ignore="signs COPY", key=key)
    assert pair.local.column(f"SELECT id FROM items WHERE signs IS DISTINCT FROM {signs}") == []


@pytest.mark.parametrize("vector", ["embedding COPY", "embedding WITHIN 0.01 l2 copy"])
def test_a_trigger_gets_a_new_vector_with_new_text(items: Pair, vector: str) -> None:
    stale = "NEW.title <> OLD.title AND NEW.embedding = OLD.embedding"
    trigger(items.local, "BEFORE UPDATE ON items", f"IF {stale} THEN RAISE 'stale'; END IF")
    with refused("P0001", ours=False):
        LIVE.repair(items)
    reconcile(LIVE, items, PLANTED, vector=vector)
    assert set(remote_ids(items, "embedding")) >= {*MISSING, *MOVED, *RETITLED}
    assert items.local.said("WARNING") == ""


@both_protocols
def test_only_the_part_that_says_copy_is_written_with_the_rest(items: Pair) -> None:
    for side, drift in (items.local, 1e-6), (items.remote, 0):
        side.run(f"""ALTER TABLE items ADD a float8, ADD b float8;
                     UPDATE items SET a = id + {drift}, b = {drift} - id""")
    reconcile(LIVE, items, PLANTED, vector="embedding; a COPY; b")
    assert remote_ids(items, "a") == sorted(MISSING + MOVED + RETITLED)
    assert remote_ids(items, "b") == MISSING


def test_a_copied_serial_moves_its_sequence(items: Pair) -> None:
    items.run("ALTER TABLE items ADD version serial")
    items.remote.run(f"UPDATE items SET version = 9000 WHERE id = {RETITLED[0]}")
    reconcile(LIVE, items, PLANTED, ignore="version COPY")
    assert items.local.value("SELECT nextval('items_version_seq')") == 9001


def test_a_unique_column_to_copy_may_move_between_the_rows_written(items: Pair) -> None:
    items.run("ALTER TABLE items ADD rank bigint UNIQUE; UPDATE items SET rank = id")
    items.remote.run(f"""UPDATE items SET rank = NULL WHERE id = ANY (ARRAY{RETITLED});
                         UPDATE items SET rank = {sum(RETITLED)} - id WHERE rank IS NULL""")
    reconcile(LIVE, items, PLANTED, ignore="rank COPY")
    assert len(remote_ids(items, "rank")) == items.remote.value("SELECT count(*) FROM items")


@only(18)
def test_a_halfvec_generated_from_the_vector_needs_no_argument(
    method: Method, pair: Pair, key: str | None
) -> None:
    for side, drift in (pair.local, 1e-5), (pair.remote, 0):
        side.run(f"""
            CREATE TABLE items (id int PRIMARY KEY, e vector(64),
                                h halfvec(64) GENERATED ALWAYS AS (e::halfvec(64)) STORED);
            INSERT INTO items SELECT id, {point("id", 64, drift)}
            FROM generate_series(1, 500) AS id""")
    assert len(remote_ids(pair, "h")) < 250
    agree(method, pair, Counts(), key=key, tolerance=0.1)
    pair.local.run("DELETE FROM items WHERE id = 1; UPDATE items SET e = e + e WHERE id = 2")
    reconcile(method, pair, Counts(1, 0, 1).under(key), key=key, tolerance=0.1)
    assert pair.local.said("WARNING") == ""


@pytest.mark.parametrize("sides", [("local", "remote"), ("local",), ("remote",)], ids=" and ".join)
def test_a_column_generated_from_parts_alone_is_not_compared(
    method: Method, items: Pair, sides: tuple[str, ...]
) -> None:
    for side, drift in (items.local, 1e-6), (items.remote, 0):
        side.run(f"ALTER TABLE items ADD score float8; UPDATE items SET score = id + {drift}")
    for name in sides:
        getattr(items, name).run(
            "ALTER TABLE items ADD sum float8 GENERATED ALWAYS AS (score + embedding[1]) STORED"
        )
    reconcile(method, items, PLANTED, vector="embedding; score")


def test_a_column_generated_from_anything_else_is_compared(method: Method, items: Pair) -> None:
    formula = "length(title) + array_length(embedding, 1)"
    items.run(f"ALTER TABLE items ADD size int GENERATED ALWAYS AS ({formula}) STORED")
    assert changed_columns(method.diff(items))[RETITLED[0]] == ["title", "size"]
    reconcile(method, items, PLANTED)


@both_protocols
def test_a_generated_column_that_is_named_is_a_part(items: Pair) -> None:
    items.run("ALTER TABLE items ADD head real[] GENERATED ALWAYS AS (embedding[:2]) STORED")
    for method in LIVE, SKETCH:
        differences = method.diff(items, vector="embedding; head")
        assert changed_columns(differences)[MOVED[0]] == ["embedding", "head"]


def test_a_generated_part_that_follows_a_written_one_gives_no_warning(items: Pair) -> None:
    items.run("ALTER TABLE items ADD head real[] GENERATED ALWAYS AS (embedding[:2]) STORED")
    items.local.run("UPDATE items SET embedding[8] = 5 WHERE id = 100")
    reconcile(LIVE, items, Counts(5, 3, 5), vector="embedding; head")
    assert items.local.said("WARNING") == ""


@only(18)
def test_a_virtual_column_is_generated_too(method: Method, items: Pair) -> None:
    items.run("ALTER TABLE items ADD head real[] GENERATED ALWAYS AS (embedding[:2]) VIRTUAL")
    reconcile(method, items, PLANTED)


@both_protocols
def test_missing_rows_from_a_peer_have_their_generated_columns(items: Pair) -> None:
    items.run("ALTER TABLE items ADD head real[] GENERATED ALWAYS AS (embedding[:2]) STORED")
    true = items.remote.records(f"SELECT * FROM items WHERE id = ANY (ARRAY{MISSING}) ORDER BY id")
    assert sorted(LIVE.missing(items), key=lambda row: row["id"]) == true


@only(15)
def test_an_insert_whose_default_is_outside_the_filter_is_refused(
    method: Method, pair: Pair, key: str | None
) -> None:
    load(pair, "id int PRIMARY KEY, tenant int DEFAULT 0", "(1, 7)", "(1, 7), (2, 7), (3, 8)")
    options: dict[str, Any] = {"key": key, "ignore": "tenant LOCAL", "filter": "tenant = 7"}
    with harmless(pair.local, "22023", naming=["1 rows", '"tenant"', "filter"]):
        repair(method, pair, **options)
    pair.local.run("ALTER TABLE items ALTER tenant SET DEFAULT 7")
    assert [repair(method, pair, **options)["inserted"] for _ in range(2)] == [1, 0]
    assert (pair.local.contents(), pair.local.notices) == (["(1,7)", "(2,7)"], [])


@only(15)
def test_an_update_that_leaves_the_filter_is_warned_of(method: Method, pair: Pair) -> None:
    load(pair, "id int PRIMARY KEY, n int, most int", "(1, 1, 2)", "(1, 5, 9)")
    assert repair(method, pair, ignore="most", filter="n < most")["updated"] == 1
    assert "no longer pass the filter" in pair.local.said("WARNING")
