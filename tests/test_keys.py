"""Keys of every kind, and tables that have none."""

import pytest
from support.checks import agree, reconcile, refused, tally
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, both_protocols, only
from support.tables import PLANTED, Counts, fill, point

pytestmark = [pytest.mark.every_major, pytest.mark.repairs]

KEYS = {
    "uuid": ("k uuid PRIMARY KEY", "md5(id::text)::uuid"),
    "text": ("k text PRIMARY KEY", "repeat('é''\\', id % 3) || id"),
    "bytea": ("k bytea PRIMARY KEY", "int4send(id)"),
    "numeric": ("k numeric PRIMARY KEY", "id + 0.5"),
    "composite": (
        "device int, at timestamptz, PRIMARY KEY (at, device)",
        "id % 3, '2024-03-31 00:00Z'::timestamptz + id / 3 * interval '1 hour 1 microsecond'",
    ),
}


@pytest.mark.parametrize("kind", KEYS)
def test_key_types(pair: Pair, method: Method, kind: str) -> None:
    columns, values = KEYS[kind]
    pair.run(f"CREATE TABLE items ({columns}, title text, embedding real[])")
    fill(pair, f"{values}, title, x")
    reconcile(method, pair, PLANTED)


@pytest.mark.parametrize(("major", "collation"), [(15, "en-x-icu"), (18, "pg_c_utf8")])
def test_text_keys_under_different_collations(pair: Pair, method: Method, collation: str) -> None:
    for side, name in (pair.local, collation), (pair.remote, "C"):
        side.run(f"""CREATE TABLE items
                     (k text COLLATE "{name}" PRIMARY KEY, title text, embedding real[])""")
    fill(pair, "(ARRAY['a', 'A', 'ä', 'a\u0308', ' a', 'Z'])[id % 6 + 1] || id / 6, title, x")
    reconcile(method, pair, PLANTED)


@only(15)
def test_a_collation_that_ignores_case_hides_no_change(items: Pair, method: Method) -> None:
    items.run("""
        CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = off);
        ALTER TABLE items ALTER title TYPE text COLLATE caseless""")
    items.local.run("UPDATE items SET title = upper(title) WHERE id = 40")
    reconcile(method, items, PLANTED._replace(changed=PLANTED.changed + 1))


def test_a_named_key_may_hold_nulls(pair: Pair, method: Method) -> None:
    pair.run("CREATE TABLE items (a int, b int, title text, embedding real[])")
    fill(pair, "CASE WHEN id % 2 = 0 THEN id END, CASE WHEN id % 2 = 1 THEN id END, title, x")
    for side, title in (pair.local, "old"), (pair.remote, "new"):
        side.run(f"INSERT INTO items VALUES (NULL, NULL, '{title}', {point('0')})")
    reconcile(method, pair, PLANTED._replace(changed=PLANTED.changed + 1), key="a, b")


@pytest.mark.parametrize("where", ["local", "remote", "both"])
@pytest.mark.parametrize("title", ["title", "'another'"], ids=["same row", "other row"])
@only(18)
def test_a_key_that_repeats_is_refused(items: Pair, method: Method, where: str, title: str) -> None:
    items.run("ALTER TABLE items DROP CONSTRAINT items_pkey")
    sides = items if where == "both" else getattr(items, where)
    sides.run(f"INSERT INTO items SELECT id, {title}, embedding FROM items WHERE id = 77")
    with refused("21000", naming=["id"]):
        method.diff(items, key="id")


def test_the_replica_identity_is_the_default_key(items: Pair, method: Method) -> None:
    items.run("""
        ALTER TABLE items DROP CONSTRAINT items_pkey;
        CREATE UNIQUE INDEX identity ON items (id);
        ALTER TABLE items REPLICA IDENTITY USING INDEX identity""")
    reconcile(method, items, PLANTED)


def test_included_columns_are_no_part_of_the_key(items: Pair, method: Method) -> None:
    items.run("ALTER TABLE items DROP CONSTRAINT items_pkey, ADD PRIMARY KEY (id) INCLUDE (title)")
    assert tally(method.diff(items)) == PLANTED


def test_a_table_with_no_key_is_keyless(items: Pair, method: Method) -> None:
    items.run("ALTER TABLE items DROP CONSTRAINT items_pkey")
    reconcile(method, items, PLANTED.under(""))


@pytest.mark.parametrize("tolerance", [0.01, 0])
@both_protocols
def test_only_sketches_count_identical_rows(pair: Pair, tolerance: float) -> None:
    pair.run("CREATE TABLE items (title text, embedding real[])")
    copies = "INSERT INTO items SELECT %s, %s::real[] FROM generate_series(1, %s)"
    for title, vector, ours, theirs in [
        ("more remotely", "{1,2}", 2, 3),
        ("more locally", "{3,4}", 5, 1),
        ("only remotely", "{5,6}", 0, 2),
        ("only locally", "{7,8}", 3, 0),
        ("as many", "{9,0}", 40, 40),
    ]:
        pair.local.run(copies, title, vector, ours)
        pair.remote.run(copies, title, vector, theirs)
    agree(LIVE, pair, Counts(2, 3), tolerance=tolerance)
    reconcile(SKETCH, pair, Counts(3, 7), tolerance=tolerance)
    titles = "SELECT title, count(*) FROM items GROUP BY 1 ORDER BY 1"
    assert pair.local.rows(titles) == pair.remote.rows(titles)


@pytest.mark.parametrize("kind", ["serial", "bigint GENERATED ALWAYS AS IDENTITY"])
def test_keyless_serial_columns_belong_to_their_side(pair: Pair, method: Method, kind: str) -> None:
    pair.run(f"CREATE TABLE items (n {kind}, title text, embedding real[])")
    pair.local.run("SELECT setval(pg_get_serial_sequence('items', 'n'), 5000)")
    fill(pair, "title, x", "items (title, embedding)")
    reconcile(method, pair, PLANTED.under(""))
    assert pair.local.value("SELECT min(n) FROM items") > 5000


def test_tolerance_zero_needs_no_vector(pair: Pair, method: Method, key: str | None) -> None:
    pair.run("CREATE TABLE items (id bigint PRIMARY KEY, title text)")
    fill(pair, "id, title")
    reconcile(method, pair, Counts(5, 3, 2).under(key), key=key, tolerance=0)


def test_a_table_of_nothing_but_its_key(pair: Pair, method: Method) -> None:
    pair.run("CREATE TABLE items (id bigint PRIMARY KEY)")
    fill(pair, "id")
    reconcile(method, pair, Counts(5, 3), tolerance=0)


@pytest.mark.parametrize("emptied", ["local", "remote", "both"])
@only(15)
def test_empty_tables(items: Pair, method: Method, key: str | None, emptied: str) -> None:
    (items if emptied == "both" else getattr(items, emptied)).run("TRUNCATE items")
    counts = {"local": Counts(missing=300), "remote": Counts(extra=298), "both": Counts()}
    reconcile(method, items, counts[emptied], key=key, capacity=300)


@only(18)
@pytest.mark.parametrize("where", ["local", "remote"])
def test_a_not_null_that_is_not_valid_proves_no_key_unique(
    pair: Pair, method: Method, where: str
) -> None:
    pair.run("CREATE TABLE items (code int UNIQUE, embedding real[])")
    getattr(pair, where).run("INSERT INTO items VALUES (NULL, '{1}'), (NULL, '{2}')")
    pair.run("ALTER TABLE items ADD NOT NULL code NOT VALID")
    with refused("21000", naming=["code = NULL"]):
        method.diff(pair, key="code")
