"""Sketches of several parts: what they say of themselves, their algebra, and their shards."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import pytest
from support import hybrid
from support.checks import found, ids, refused
from support.cluster import Cluster
from support.coordinator import Coordinator, coordinating
from support.hybrid import PARTS, changed_columns, move
from support.methods import LIVE, SKETCH, Method
from support.sides import Pair, Side, only
from support.tables import Counts

SETTINGS: dict[str, Any] = {"vector": PARTS, "tolerance": 0.01, "capacity": 30}


@pytest.fixture
def drifted(pair: Pair) -> Pair:
    hybrid.create(pair, 200)
    move(pair.local, 1, "title_embedding")
    pair.local.run("UPDATE items SET score = -1 WHERE id = 2; DELETE FROM items WHERE id = 3")
    return pair


@pytest.fixture
def coordinator(pair: Pair, cluster: Cluster, major: int) -> Iterator[Coordinator]:
    with coordinating(pair, cluster, major) as made:
        yield made


def combined(side: Side, function: str, a: str, b: str) -> str:
    return str(side.one(function, a, b)[function])


def test_describe_has_the_first_part_in_its_columns_and_all_in_details(drifted: Pair) -> None:
    vector = "title_embedding WITHIN 1e-4 cosine; embedding; lon, lat WITHIN 25 sphere; score"
    told = drifted.local.one("describe", drifted.remote.sketch(vector=vector, tolerance=0.5))
    first = [told[name] for name in ("format", "metric", "dimensions", "tolerance", "rows")]
    assert first == [2, "cosine", 8, 1e-4, 200]
    assert told["details"]["parts"] == [
        {"columns": ["title_embedding"], "metric": "cosine", "tolerance": 1e-4},
        {"columns": ["embedding"], "metric": "l2", "tolerance": 0.5},
        {"columns": ["lon", "lat"], "metric": "sphere", "tolerance": 25},
        {"columns": ["score"], "metric": "l2", "tolerance": 0.5},
    ]


def test_the_format_follows_the_arguments(drifted: Pair) -> None:
    for vector, number in {
        "embedding": 1,
        "lon, lat": 1,
        "embedding WITHIN 0.01": 2,
        "embedding; title_embedding": 2,
    }.items():
        sketch = drifted.remote.sketch(vector=vector, tolerance=0.01, capacity=5)
        assert drifted.local.one("describe", sketch)["format"] == number, vector


def test_in_decoding_vector_renames_the_parts_in_order(drifted: Pair) -> None:
    sketch, local = drifted.remote.sketch(**SETTINGS), drifted.local
    for old, new in ("embedding", "body"), ("title_embedding", "embedding"), ("lat", "y"):
        local.run(f"ALTER TABLE items RENAME {old} TO {new}")
    vector = "body; embedding; score; lon, y"
    differences = local.call("decode", sketch, "items", vector=vector)
    assert changed_columns(differences) == {1: ["embedding"], 2: ["score"]}
    (missing,) = (row["data"] for row in differences if row["kind"] == "missing")
    assert (len(missing["body"]), len(missing["embedding"]), round(missing["y"])) == (16, 8, -57)
    assert found(local.one("apply", sketch, "items", vector=vector)) == Counts(1, 0, 2)
    assert local.call("decode", sketch, "items", vector=vector) == []


def test_decoding_refuses_other_parts_than_the_sketchs(drifted: Pair) -> None:
    sketch = drifted.remote.sketch(**SETTINGS)
    for vector, naming in {
        PARTS: "WITHIN",
        "embedding WITHIN 0.01; title_embedding; score; lon, lat": "WITHIN",
        "embedding; title_embedding cosine; score; lon, lat": "metric",
        "embedding": "parts",
        "embedding; title_embedding; score; lon; lat": "parts",
        "embedding; title_embedding; title; lon, lat": "title",
    }.items():
        with refused("22023", naming=[naming]):
            drifted.local.call("decode", sketch, "items", vector=vector)
    drifted.local.run("ALTER TABLE items RENAME score TO rank")
    with refused("42703", naming=["score", "vector"]):
        drifted.local.call("decode", sketch, "items")


def test_sketches_of_halves_add_up_to_that_of_the_whole(drifted: Pair, key: str | None) -> None:
    side = drifted.remote
    whole = side.sketch(**SETTINGS, key=key)
    side.run("""CREATE TABLE odd AS SELECT * FROM items WHERE id % 2 = 1;
                CREATE TABLE even AS SELECT * FROM items WHERE id % 2 = 0""")
    odd, even = (side.sketch(rel, shape=whole) for rel in ("odd", "even"))
    assert combined(side, "add", odd, even) == whole
    assert combined(side, "subtract", whole, odd) == even
    merged = "SELECT recon.merge_agg(part::recon.sketch)::text FROM unnest(%s::text[]) AS part"
    assert side.value(merged, [even, odd]) == whole


def test_a_difference_of_sketches_decodes_without_a_table(drifted: Pair, key: str | None) -> None:
    theirs = drifted.remote.sketch(**SETTINGS, key=key)
    ours = drifted.local.sketch(shape=theirs)
    differences = drifted.local.call("decode", combined(drifted.local, "subtract", theirs, ours))
    expected = LIVE.truth(drifted, vector=PARTS, key=key)
    for kind in "missing", "extra", "changed":
        true = [int((row.key or row.others)["id"] or 0) for row in expected if row.kind == kind]
        assert ids(differences, kind) == sorted(true)
    (missing,) = (row["data"] for row in differences if row["data"]["id"] == 3)
    assert missing["score"] in (pytest.approx(3 / 7, abs=1e-6), [pytest.approx(3 / 7, abs=1e-6)])


def test_sketches_with_other_parts_do_not_combine(drifted: Pair) -> None:
    side = drifted.remote
    sketch = side.sketch(**SETTINGS)
    for old, new in ("1e-6", "1e-5"), ("cosine", "l2"), ("; score WITHIN 1e-6", ""):
        other = SETTINGS | {"vector": PARTS.replace(old, new)}
        with refused("22023", "22000"):
            combined(side, "add", sketch, side.sketch(**other))
        with refused("22023"):
            side.sketch(shape=sketch, **other)
    assert side.sketch(shape=sketch, **SETTINGS) == sketch


def test_too_many_differences_are_an_error(drifted: Pair, key: str | None) -> None:
    drifted.local.run("UPDATE items SET score = score + 1")
    sketch = drifted.remote.sketch(**SETTINGS | {"capacity": 10}, key=key)
    with refused("54000", "22000"):
        drifted.local.call("decode", sketch, "items")


def test_shards_sketch_their_own_rows_of_several_parts(coordinator: Coordinator) -> None:
    coordinator.create(hybrid.COLUMNS.partition(",")[2], hybrid.values(drifts=False))
    coordinator.assert_sketch_is_the_querys(on_shards=True, **SETTINGS)


def test_a_sharded_table_of_several_parts_is_repaired(
    method: Method, coordinator: Coordinator
) -> None:
    coordinator.create(hybrid.COLUMNS.partition(",")[2], hybrid.values(drifts=True))
    coordinator.copy.run(f"""
        CREATE TABLE items ({hybrid.COLUMNS});
        INSERT INTO items SELECT id, {hybrid.values(drifts=False)}
        FROM generate_series(2, 200) AS id""")
    coordinator.side.run("DELETE FROM items WHERE id = 5")
    move(coordinator.copy, 150, "score")
    options: dict[str, Any] = {"vector": PARTS, "key": "id"}
    assert found(method.repair(coordinator.as_remote, dry_run=True, **options)) == Counts(1, 1, 1)
    assert found(method.repair(coordinator.as_local, deletes=True, **options)) == Counts(1, 1, 1)
    assert method.truth(coordinator.as_local, **options) == []


def test_rows_at_the_same_place_of_two_shards_stay_apart(coordinator: Coordinator) -> None:
    coordinator.create(hybrid.COLUMNS.partition(",")[2], hybrid.values(drifts=True))
    coordinator.copy.run(f"CREATE TABLE items ({hybrid.COLUMNS})")
    rows = SKETCH.diff(coordinator.as_local, vector=PARTS, key="id", capacity=300)
    assert ids(rows, "extra") == coordinator.side.column("SELECT id FROM items ORDER BY id")


@only(18)
def test_a_peer_of_0_1_0_refuses_what_is_new(local: Side, cluster: Cluster, major: int) -> None:
    with closing(cluster.side(major, "remote", "0.1.0")) as old:
        pair = Pair.of(local, old)
        hybrid.create(pair, 20)
        pair.run("CREATE TABLE new (id int PRIMARY KEY, words sparsevec(30522), tokens vector[])")
        assert LIVE.diff(pair, vector=PARTS) == []
        local.run("SET recon.protocol = native")
        for options in (
            {"vector": PARTS},
            {"rel": "new", "vector": "words"},
            {"rel": "new", "vector": "tokens"},
        ):
            with refused("55000", naming=["protocol"]):
                LIVE.diff(pair, **options)
        move(local, 1, "embedding")
        ignore = "title_embedding LOCAL, score COPY, lon, lat"
        report = LIVE.repair(pair, vector="embedding WITHIN 0.01", ignore=ignore)
        assert found(report) == Counts(changed=1)
        score = "SELECT score FROM items WHERE id = 1"
        assert local.value(score) == old.value(score)
        with refused("22P02", naming=["format 2", "Upgrade"]):
            old.call("decode", local.sketch(**SETTINGS), "items")


@only(15)
@pytest.mark.parametrize("vector", ["a; vector", "a"])
def test_a_column_called_vector_does_not_hide_the_first_part(local: Side, vector: str) -> None:
    local.run("CREATE TABLE items (id int PRIMARY KEY, a real[], vector real[])")
    empty = local.sketch(tolerance=0, vector=vector)
    local.run("INSERT INTO items VALUES (1, '{1,2}', '{3,4}')")
    query = "SELECT data FROM recon.decode(recon.subtract(%s, %s))"
    assert local.column(query, local.sketch(shape=empty), empty) == [
        {"id": 1, "a": [1, 2], "vector": [3, 4]}
    ]
