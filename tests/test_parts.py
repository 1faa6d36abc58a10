"""Rows with several parts that drift, each within a tolerance and under a metric of its own."""

import math

import pytest
from support import hybrid
from support.checks import agree, found, reconcile, refused, tally
from support.hybrid import MOVES, PARTS, binary_size, changed_columns, move, traffic
from support.methods import LIVE, Method
from support.sides import Pair, both_protocols, only
from support.tables import Counts, point

pytestmark = pytest.mark.every_major


@pytest.fixture
def drifted(pair: Pair) -> Pair:
    hybrid.create(pair)
    return pair


def test_of_500_rows_that_all_drift_the_2_that_differ_are_found(
    method: Method, drifted: Pair, key: str | None
) -> None:
    assert len(LIVE.truth(drifted, vector="embedding")) == hybrid.ROWS
    move(drifted.local, 7, "title_embedding")
    move(drifted.local, 8, "score")
    reconcile(method, drifted, Counts(changed=2).under(key), vector=PARTS, key=key)


def test_each_kind_of_difference_is_found_in_each_part(
    method: Method, drifted: Pair, key: str | None
) -> None:
    for row, part in enumerate(MOVES, 1):
        move(drifted.local, row, part)
    move(drifted.local, 5, *MOVES)
    drifted.local.run("DELETE FROM items WHERE id IN (20, 21, 22)")
    drifted.local.run("UPDATE items SET title = 'old' WHERE id = 30")
    drifted.remote.run("DELETE FROM items WHERE id IN (40, 41)")
    reconcile(method, drifted, Counts(3, 2, 6).under(key), vector=PARTS, key=key)


def test_columns_names_the_parts_that_differ_and_distance_is_the_first_parts(
    method: Method, drifted: Pair
) -> None:
    for row, part in enumerate(MOVES, 1):
        move(drifted.local, row, part)
    move(drifted.local, 5, "score", "embedding")
    drifted.local.run("UPDATE items SET title = 'old', score = -1 WHERE id = 6")
    differences = method.diff(drifted, vector=PARTS)
    assert changed_columns(differences) == {
        **{row: part.split(", ") for row, part in enumerate(MOVES, 1)},
        5: ["embedding", "score"],
        6: ["title", "score"],
    }
    for row in differences:
        true = 0.05 if "embedding" in row["columns"] else 0
        assert row["distance"] == pytest.approx(true, abs=1e-3)
        (remote,) = drifted.remote.records(f"SELECT * FROM items WHERE id = {row['key']['id']}")
        assert row["data"].keys() == remote.keys()
        assert row["data"]["score"] == pytest.approx(remote["score"], abs=1e-6)
        error = math.dist(row["data"]["embedding"], remote["embedding"])
        assert error < 1e-3 and (row["error"] == 0 if method.exact else 0 <= row["error"] < 0.01)


def test_an_update_writes_only_the_parts_that_differ(method: Method, drifted: Pair) -> None:
    move(drifted.local, 3, "score")
    rest = "SELECT id, embedding, title_embedding, lon, lat FROM items ORDER BY id"
    before = drifted.local.rows(rest)
    reconcile(method, drifted, Counts(changed=1), vector=PARTS)
    assert drifted.local.rows(rest) == before


def test_missing_rows_come_with_every_part(method: Method, drifted: Pair, key: str | None) -> None:
    drifted.local.run("DELETE FROM items WHERE id = 9")
    (row,) = method.missing(drifted, vector=PARTS, key=key)
    (true,) = drifted.remote.records("SELECT * FROM items WHERE id = 9")
    slack = {"embedding": 1e-2, "title_embedding": 1e-2, "score": 1e-6, "lon": 2e-4, "lat": 2e-4}
    assert row == {
        name: value if method.exact or name not in slack else pytest.approx(value, abs=slack[name])
        for name, value in true.items()
    }


@both_protocols
def test_parts_that_are_each_just_within_their_tolerances_are_equal(
    pair: Pair, key: str | None
) -> None:
    names = list("abcdef")
    for side, shift in (pair.local, 0.99), (pair.remote, 0):
        parts = ", ".join(f"(id * {n + 3} + {shift})::float8 AS {c}" for n, c in enumerate(names))
        side.run(f"CREATE TABLE items AS SELECT id, {parts} FROM generate_series(1, 200) AS id")
    pair.local.run("UPDATE items SET f = f + 0.02 WHERE id <= 20")
    options = {"vector": "; ".join(names), "tolerance": 1, "key": "id" if key is None else ""}
    agree(LIVE, pair, Counts(changed=20).under(key), **options)


def test_parts_that_move_in_opposite_ways_do_not_cancel(
    method: Method, pair: Pair, key: str | None
) -> None:
    pair.run(f"""CREATE TABLE items (id int PRIMARY KEY, a real[], b real[]);
                 INSERT INTO items SELECT id, {point("id")}, {point("-id")}
                 FROM generate_series(1, 100) AS id""")
    pair.local.run("""UPDATE items SET a = b, b = a WHERE id <= 5;
                      UPDATE items SET a[1] = a[1] + 1, b[1] = b[1] - 1 WHERE id > 95""")
    reconcile(method, pair, Counts(changed=10).under(key), vector="a; b", key=key)


def test_without_a_key_one_row_must_be_near_in_every_part(method: Method, pair: Pair) -> None:
    pair.run("CREATE TABLE items (a float8, b float8)")
    pair.local.run("INSERT INTO items VALUES (1, 10), (2, 20), (3.00001, 30.00001)")
    pair.remote.run("INSERT INTO items VALUES (1, 20), (2, 10), (3, 30)")
    assert tally(method.diff(pair, vector="a; b")) == tally(method.truth(pair, vector="a; b"))
    assert found(method.repair(pair, vector="a; b", deletes=True)) == Counts(2, 2)
    assert method.truth(pair, vector="a; b") == []


@pytest.mark.parametrize("part", ["embedding", "title_embedding"])
def test_a_part_with_no_position_is_compared_exactly_and_the_others_still_drift(
    method: Method, drifted: Pair, key: str | None, part: str
) -> None:
    for n, value in enumerate(["NULL", "'{}'", "'{1,NULL}'", "'{NaN,1}'", "'{1,2,3}'"]):
        drifted.run(f"UPDATE items SET {part} = {value} WHERE id = {n + 1}")
        drifted.local.run(f"UPDATE items SET {part} = {value} WHERE id = {n + 11}")
        drifted.remote.run(f"UPDATE items SET {part} = {value} WHERE id = {n + 21}")
    drifted.run("UPDATE items SET score = NULL, lon = 1, lat = NULL WHERE id BETWEEN 31 AND 33")
    drifted.local.run("DELETE FROM items WHERE id = 31")
    reconcile(method, drifted, Counts(1, 0, 10).under(key), vector=PARTS, key=key)


@pytest.mark.parametrize("vector", ["a WITHIN 0; b", "b; a WITHIN 0", "a WITHIN 0; b WITHIN 0.01"])
def test_a_part_may_be_exact(method: Method, pair: Pair, key: str | None, vector: str) -> None:
    for side, drift in (pair.local, 1e-6), (pair.remote, 0):
        side.run(f"""CREATE TABLE items (id int PRIMARY KEY, a float8[], b real[]);
                     INSERT INTO items SELECT id, {point("-id")}, {point("id", 8, drift)}
                     FROM generate_series(1, 200) AS id""")
    pair.local.run("""UPDATE items SET a[1] = a[1] + 1e-12 WHERE id = 1;
                      UPDATE items SET b[1] = 5 WHERE id = 2; DELETE FROM items WHERE id = 3""")
    reconcile(method, pair, Counts(1, 0, 2).under(key), vector=vector, key=key)


def test_bits_integers_and_matrices_are_parts(method: Method, pair: Pair, key: str | None) -> None:
    for side, drift in (pair.local, 1e-6), (pair.remote, 0):
        side.run(f"""
            CREATE TABLE items (id int PRIMARY KEY, hash bit(64), views int, grid real[]);
            INSERT INTO items SELECT id, hashint8extended(id, 0)::bit(64), id * 1000,
                   ARRAY[{point("id", 3, drift)}, {point("-id", 3)}]
            FROM generate_series(1, 100) AS id""")
    pair.local.run("""
        UPDATE items SET hash = hash # 1::bit(64), views = views + 1 WHERE id = 10;
        UPDATE items SET hash = ~hash WHERE id = 1; UPDATE items SET views = 7 WHERE id = 2;
        UPDATE items SET grid = ARRAY(SELECT unnest(grid)) WHERE id = 3;
        DELETE FROM items WHERE id = 4""")
    vector = "hash WITHIN 4; views WITHIN 50; grid WITHIN 0.01 l1"
    reconcile(method, pair, Counts(1, 0, 3).under(key), vector=vector, tolerance=None, key=key)


@only(15)
def test_a_point_keeps_its_srid_as_a_later_part(method: Method, drifted: Pair) -> None:
    drifted.run("""ALTER TABLE items ADD place geometry;
                   UPDATE items SET place = ST_Point(id, -id, 3857)""")
    drifted.local.run("""UPDATE items SET place = ST_SetSRID(place, 4326) WHERE id = 1;
                         DELETE FROM items WHERE id = 2""")
    reconcile(method, drifted, Counts(1, 0, 1), vector=f"{PARTS}; place WITHIN 0.5")
    assert drifted.local.column("SELECT DISTINCT ST_SRID(place) FROM items") == [3857]


@only(18)
def test_each_side_may_hold_a_part_in_its_own_type(
    method: Method, drifted: Pair, key: str | None
) -> None:
    drifted.local.run("ALTER TABLE items ALTER embedding TYPE vector(16), ALTER score TYPE numeric")
    drifted.remote.run("ALTER TABLE items ALTER title_embedding TYPE sparsevec(8)")
    for side in drifted.local, drifted.remote:
        side.run("DELETE FROM items WHERE id = %s", 1 if side is drifted.local else 2)
    move(drifted.local, 3, "title_embedding", "score")
    reconcile(method, drifted, Counts(1, 1, 1).under(key), vector=PARTS, key=key)


def test_a_filter_applies_to_rows_of_several_parts(method: Method, drifted: Pair) -> None:
    for row in 1, 400:
        move(drifted.local, row, "score")
    reconcile(method, drifted, Counts(changed=1), vector=PARTS, filter="id > 100")


def test_the_report_has_the_first_parts_resolution_and_details_has_all(
    method: Method, drifted: Pair
) -> None:
    report = method.repair(drifted, vector=PARTS, metric="l1", tolerance=0.02)
    assert report["resolution"] == 0.02
    assert report["details"]["parts"] == [
        {"columns": ["embedding"], "metric": "l1", "tolerance": 0.02},
        {"columns": ["title_embedding"], "metric": "cosine", "tolerance": 1e-4},
        {"columns": ["score"], "metric": "l2", "tolerance": 1e-6},
        {"columns": ["lon", "lat"], "metric": "sphere", "tolerance": 25},
    ]


def test_a_run_in_slices_finds_the_same(pair: Pair, protocol: str, key: str | None) -> None:
    hybrid.create(pair, 30_000)
    move(pair.local, 29_000, "score")
    # With a key, stock SQL holds only the rows that differ.
    missing = 8000 if (protocol, key) == ("stock", None) else 1
    pair.local.run(f"DELETE FROM items WHERE id BETWEEN 5 AND {4 + missing}")
    pair.local.run("SET recon.max_memory = '1MB'")
    report = LIVE.repair(pair, vector=PARTS, key=key, dry_run=True)
    assert found(report) == Counts(missing, 0, 1).under(key)
    assert report["details"]["slices"] > 1


def test_bytes_follow_the_rows_that_differ(pair: Pair) -> None:
    for side, drift in (pair.local, 1e-6), (pair.remote, 0):
        side.run(f"""
            CREATE TABLE items (id int PRIMARY KEY, a real[], b real[], score float8);
            INSERT INTO items SELECT id, {point("id", 128, drift)}, {point("-id", 128, drift)},
                   id + {drift} * sin(id) / 1000
            FROM generate_series(1, 2000) AS id""")
    pair.local.run("UPDATE items SET b[1] = 3 WHERE id % 40 = 0")
    report = LIVE.repair(pair, vector="a; b; score WITHIN 1e-6", dry_run=True)
    assert found(report) == Counts(changed=50)
    # Binary COPY gives each element of an array a length, which doubles its size.
    assert traffic(report) <= 2.5 * binary_size(pair.remote, "id % 40 = 0") / 2


@pytest.mark.sql_only
def test_two_candidates_are_refused_with_the_parts_to_paste(method: Method, pair: Pair) -> None:
    for side, drift in (pair.local, 1e-6), (pair.remote, 0):
        side.run(f"""CREATE TABLE items (id int PRIMARY KEY, "Body; it's" real[], title real[]);
                     INSERT INTO items SELECT id, {point("id", 8, drift)}, {point("-id", 8, drift)}
                     FROM generate_series(1, 100) AS id""")
    pair.local.run("UPDATE items SET title[1] = 3 WHERE id = 1")
    with refused("22023") as caught:
        method.diff(pair)
    literal = (caught.value.diag.message_hint or "").partition("vector => ")[2].partition("'. ")[0]
    reconcile(method, pair, Counts(changed=1), vector=pair.local.value(f"SELECT {literal}'"))


def test_a_row_may_have_many_parts(method: Method, pair: Pair, key: str | None) -> None:
    names = [f"p{n}" for n in range(130)]
    for side, drift in (pair.local, 1e-7), (pair.remote, 0):
        parts = ", ".join(f"sin(id * 200 + {n}) + {drift} AS {c}" for n, c in enumerate(names))
        side.run(f"""CREATE TABLE items AS SELECT id, {parts} FROM generate_series(1, 20) AS id;
                     ALTER TABLE items ADD PRIMARY KEY (id)""")
    pair.local.run("UPDATE items SET p129 = p129 + 0.05 WHERE id = 1")
    pair.local.run("UPDATE items SET p1 = 2, p64 = 2 WHERE id = 2")
    reconcile(method, pair, Counts(changed=2).under(key), vector="; ".join(names), key=key)


def test_a_narrower_later_part_is_named_in_the_warning(method: Method, drifted: Pair) -> None:
    drifted.local.run("ALTER TABLE items ALTER score TYPE numeric(9, 2)")
    method.repair(drifted, vector=PARTS, filter="id < 5")
    assert '"score"' in drifted.local.said("WARNING")


def test_a_part_of_huge_numbers_hides_no_change_in_another(
    method: Method, drifted: Pair, key: str | None
) -> None:
    drifted.run("UPDATE items SET score = id * 1e30 WHERE id <= 10")
    for row in 1, 2, 3:
        move(drifted.local, row, "embedding")
    reconcile(method, drifted, Counts(changed=3).under(key), vector=PARTS, key=key)


@both_protocols
def test_a_part_of_large_numbers_hides_no_change_in_another(pair: Pair, key: str | None) -> None:
    """Microseconds since 1970 are 1e15 times this tolerance, where a float8 has few bits left."""
    for side, drift in (pair.local, 1e-6), (pair.remote, 0):
        side.run(f"""CREATE TABLE items (id int PRIMARY KEY, v real[], moment float8);
                     INSERT INTO items SELECT id, {point("id", 8, drift)},
                            1.7e15 * 2 ^ (id % 40 - 25)
                     FROM generate_series(1, 400) AS id""")
    pair.local.run("UPDATE items SET v[1] = v[1] + 0.011 WHERE id <= 200")
    agree(LIVE, pair, Counts(changed=200).under(key), vector="v; moment WITHIN 1", key=key)
