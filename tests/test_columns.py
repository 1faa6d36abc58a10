"""Tables whose definitions differ between the sides."""

import pytest
from support.checks import agree, reconcile, refused, tally
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only
from support.tables import MISSING, PLANTED, RETITLED, TOLERANCE, Counts, fill

pytestmark = pytest.mark.repairs


def test_order_and_dropped_columns(pair: Pair, method: Method, key: str | None) -> None:
    pair.local.run("""
        CREATE TABLE items (gone int, embedding real[], b text, title text, id bigint PRIMARY KEY);
        ALTER TABLE items DROP gone""")
    pair.remote.run("""
        CREATE TABLE items (id bigint PRIMARY KEY, title text, gone date, b text, embedding real[]);
        ALTER TABLE items DROP gone""")
    fill(pair, "id, title, 'b' || id, x", "items (id, title, b, embedding)")
    reconcile(method, pair, PLANTED.under(key), key=key)
    rows = "SELECT id, title, b FROM items ORDER BY id"
    assert pair.local.rows(rows) == pair.remote.rows(rows)


def test_a_column_added_with_a_default(items: Pair, method: Method) -> None:
    items.run("ALTER TABLE items ADD stock int DEFAULT 7")
    items.local.run("UPDATE items SET stock = stock")
    reconcile(method, items, PLANTED)


def test_quoted_names(pair: Pair, method: Method) -> None:
    rel = '"My Schema"."Order"'
    pair.run(f"""CREATE SCHEMA "My Schema";
                 CREATE TABLE {rel} ("Id" int, "select" text, "a, ""b" real[], id text)""")
    fill(pair, "id, title, x, random()", rel)
    reconcile(method, pair, PLANTED, rel=rel, key='"Id"', vector='"a, ""b"', ignore="ID")


def test_another_name_on_the_remote_side(items: Pair, method: Method) -> None:
    items.remote.run("""
        CREATE SCHEMA "Other"; ALTER TABLE items SET SCHEMA "Other";
        ALTER TABLE "Other".items RENAME TO goods""")
    reconcile(method, items, PLANTED, remote_rel='"Other".goods')


@both_protocols
def test_the_remote_table_defaults_to_the_local_schema(items: Pair) -> None:
    items.run("CREATE SCHEMA shop; ALTER TABLE items SET SCHEMA shop")
    items.remote.run("CREATE TABLE public.items (LIKE shop.items)")
    items.local.run("SET search_path = shop")
    assert tally(LIVE.diff(items)) == PLANTED


@pytest.mark.parametrize(
    ("number", "text"), [("int", "varchar(40)"), ("smallint", "varchar"), ("numeric(9,2)", "text")]
)
@pytest.mark.parametrize("where", ["local", "remote"])
@only(15)
def test_types_that_correspond(
    items: Pair, method: Method, number: str, text: str, where: str
) -> None:
    getattr(items, where).run(f"ALTER TABLE items ALTER id TYPE {number}, ALTER title TYPE {text}")
    # 7.00 is spelt differently from 7, so in a sketch every row then uses capacity.
    reconcile(method, items, PLANTED, capacity=400 if number.startswith("numeric") else 100)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("timestamp", "timestamptz"), ("real", "float8"), ("text", "int")]
)
@only(18)
def test_types_that_do_not_correspond(items: Pair, method: Method, ours: str, theirs: str) -> None:
    items.local.run(f"ALTER TABLE items ADD mismatched {ours}")
    items.remote.run(f"ALTER TABLE items ADD mismatched {theirs}")
    with refused("42804", naming=["mismatched"]):
        method.diff(items)
    agree(method, items, PLANTED, ignore="mismatched")


@pytest.mark.parametrize("where", ["local", "remote"])
def test_a_column_that_one_side_lacks(items: Pair, method: Method, where: str) -> None:
    getattr(items, where).run("ALTER TABLE items ADD lonely text DEFAULT 'x'")
    with refused("42703", naming=["lonely", "ignore"]):
        method.diff(items)
    reconcile(method, items, PLANTED, ignore="lonely")


def test_ignored_columns(items: Pair, method: Method) -> None:
    items.run("ALTER TABLE items ADD note text DEFAULT 'default'")
    items.local.run("UPDATE items SET note = 'local'")
    items.remote.run("UPDATE items SET note = 'remote'")
    reconcile(method, items, PLANTED, ignore="note")
    notes = "SELECT DISTINCT note FROM items WHERE id = ANY (%s)"
    assert items.local.column(notes, MISSING) == ["remote" if method is not SKETCH else "default"]
    assert items.local.column(notes, RETITLED) == ["local"]


def test_missing_rows_have_the_local_row_type(items: Pair, method: Method) -> None:
    items.local.run("ALTER TABLE items ADD note text DEFAULT 'default'")
    rows = sorted(method.missing(items, ignore="note"), key=lambda row: row["id"])
    true = items.remote.records("SELECT *, NULL AS note FROM items WHERE id <= 5 ORDER BY id")
    slack = 0 if method.exact else TOLERANCE
    for row in true:
        row["embedding"] = pytest.approx(row["embedding"], rel=0, abs=slack)
    assert rows == true


def test_decoding_names_a_vector_that_is_called_otherwise(items: Pair) -> None:
    items.local.run("ALTER TABLE items RENAME embedding TO features")
    sketch = items.remote.sketch(tolerance=TOLERANCE)
    rows = items.local.call("decode", sketch, "items", vector="features")
    assert tally(rows) == PLANTED
    assert {tuple(sorted(row["data"])) for row in rows} == {("features", "id", "title")}
    items.local.call("apply", sketch, "items", vector="features", deletes=True)
    items.local.run("ALTER TABLE items RENAME features TO embedding")
    agree(SKETCH, items, Counts())


def test_a_composite_that_the_local_type_cannot_hold_is_shown(pair: Pair, method: Method) -> None:
    pair.run("""CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE state AS (m mood, n int);
                CREATE TABLE items (id int PRIMARY KEY, s state, many state[], v real[])""")
    pair.remote.run("ALTER TYPE mood ADD VALUE 'glad'")
    pair.remote.run("""INSERT INTO items VALUES (1, '(glad,1)', '{"(glad,2)"}', '{1}')""")
    pair.remote.run("INSERT INTO items VALUES (2, '(sad,3)', NULL, '{2}'), (3, NULL, '{}', '{3}')")
    shown = {row["key"]["id"]: (row["data"]["s"], row["data"]["many"]) for row in method.diff(pair)}
    assert shown == {
        1: ("(glad,1)", '{"(glad,2)"}'),
        2: ({"m": "sad", "n": 3}, None),
        3: (None, []),
    }
