"""This version beside the real 0.1.0, as when servers are upgraded one at a time."""

from collections.abc import Iterator
from contextlib import closing

import pytest
from support.checks import agree, ids, reconcile, refused, tally
from support.cluster import Cluster
from support.methods import LIVE, NATIVE, SKETCH, Method
from support.sides import Pair, Side, only
from support.tables import PLANTED, Counts, create, fill, plant

RELEASE = "0.1.0"
SEEDS = range(10)


@pytest.fixture
def old_local(cluster: Cluster, major: int) -> Iterator[Side]:
    with closing(cluster.side(major, "local", RELEASE)) as side:
        yield side


@pytest.fixture
def old_remote(cluster: Cluster, major: int) -> Iterator[Side]:
    with closing(cluster.side(major, "remote", RELEASE)) as side:
        yield side


@pytest.fixture(params=["old caller", "old peer"])
def mixed(request: pytest.FixtureRequest, pair: Pair, old_local: Side, old_remote: Side) -> Pair:
    is_old_caller = request.param == "old caller"
    return Pair.of(old_local, pair.remote) if is_old_caller else Pair.of(pair.local, old_remote)


@pytest.mark.parametrize("method", [SKETCH, LIVE], ids=["sketch", "live"])
@pytest.mark.parametrize("dimensions", [2, 64])
def test_both_directions(mixed: Pair, method: Method, key: str | None, dimensions: int) -> None:
    plant(mixed, dimensions=dimensions)
    assert mixed.local.one("measure", mixed.peer, "items")["rows_sampled"] == 300
    reconcile(method, mixed, PLANTED.under(key), key=key)


def test_only_an_old_peer_is_mentioned(pair: Pair, old_remote: Side) -> None:
    plant(pair)
    agree(NATIVE, pair, PLANTED)
    assert pair.local.notices == []
    old_remote.run("CREATE TABLE items (id bigint PRIMARY KEY, title text, embedding real[])")
    NATIVE.diff(Pair.of(pair.local, old_remote))
    assert RELEASE in pair.local.said("NOTICE")


def test_an_old_peer_gives_the_corrected_answers_in_stock_sql(
    local: Side, old_remote: Side, key: str | None
) -> None:
    sides = Pair.of(local, old_remote)
    sides.run("CREATE TABLE items (id int PRIMARY KEY, doc jsonb, v real[], w real[])")
    local.run("""INSERT INTO items VALUES (1, '{"a": 1}', '{1,2}', '{0}'),
                     (2, '{}', '{1,2,3,4}', '{0}'), (3, '{}', '{5}', '{1e-6}')""")
    old_remote.run("""INSERT INTO items VALUES (1, '{"a": 1.0}', '{1,2}', '{0}'),
                          (2, '{}', '{{1,2},{3,4}}', '{0}'), (3, '{}', '{5}', '{0}')""")
    report = reconcile(LIVE, sides, Counts(changed=1).under(key), key=key, vector="v; w")
    assert report["details"]["protocol"] == "stock"


def test_an_old_caller_gets_the_old_answers_at_the_old_cost(
    remote: Side, old_local: Side, old_remote: Side, key: str | None
) -> None:
    table = """
        CREATE TABLE items AS SELECT id, '{}'::numeric[] AS list, '{}'::jsonb AS doc,
                                     '{}'::real[] AS v FROM generate_series(1, 200) AS id;
        ALTER TABLE items ADD PRIMARY KEY (id)"""
    for side in remote, old_remote:
        side.run(table.format("{1.0}", '{"a": 1.0}', "{{1,2}}"))
    old_local.run(table.format("{1.0}", '{"a": 1.0}', "{1,2}"))
    old_local.run("UPDATE items SET list = '{1}' WHERE id = 7")
    runs = []
    for side in remote, old_remote:
        rows = LIVE.diff(Pair.of(old_local, side), key=key)
        runs.append((rows, old_local.one("last_run")["bytes_received"]))
    assert runs[0] == runs[1]
    assert {row["data"]["id"] for row in runs[0][0]} == {7}


@pytest.mark.parametrize("peer", ["new", "old"])
@pytest.mark.parametrize(
    ("key", "metric", "dimensions", "tolerance", "change"),
    [(None, "l2", 2, 0.001, 741.455), (None, "l1", 2, 1e-6, 1024), ("", "l2", 16, 1e-6, 1024)],
    ids=["l2", "l1", "keyless"],
)
@only(18)
def test_a_large_round_change_is_seen(
    pair: Pair,
    old_remote: Side,
    peer: str,
    key: str | None,
    metric: str,
    dimensions: int,
    tolerance: float,
    change: float,
) -> None:
    sides = pair if peer == "new" else Pair.of(pair.local, old_remote)
    create(sides, "float8[]")
    sides.run(f"""INSERT INTO items SELECT i, '', array_fill(i::float8, ARRAY[{dimensions}])
                  FROM generate_series(1, 200) AS i""")
    sides.local.run(f"UPDATE items SET embedding[1] = embedding[1] + {change} WHERE id = 7")
    for seed in SEEDS:
        rows = NATIVE.diff(sides, key=key, metric=metric, tolerance=tolerance, seed=seed)
        assert {row["data"]["id"] for row in rows} == {7}, seed


def test_rows_from_an_old_peer_are_judged_by_todays_rules(pair: Pair, old_remote: Side) -> None:
    sides = Pair.of(pair.local, old_remote)
    sides.run("CREATE TABLE items (id int PRIMARY KEY, list numeric[], v float8[])")
    old_remote.run("""INSERT INTO items VALUES (1, '{1.0}', '{0}'), (2, '{2}', '{0}'),
                                               (3, '{}', '{{1,2},{3,4}}')""")
    pair.local.run("INSERT INTO items VALUES (1, '{1}', '{0}'), (2, '{2}', '{0.9999}')")
    for seed in SEEDS:
        assert tally(NATIVE.diff(sides, tolerance=1, seed=seed)) == (1, 0, 0)
    NATIVE.repair(sides, tolerance=1)
    assert pair.local.value("SELECT v FROM items WHERE id = 3") == [[1, 2], [3, 4]]
    assert pair.local.said("WARNING") == ""


@pytest.mark.parametrize(
    ("major", "kind", "value", "is_noted"),
    [
        (18, "vector", "x::real[]", False),
        (15, "float8[]", "x", False),
        (15, "geography(Point,4326)", "ST_Point(x[1], x[2], 4326)", False),
        (15, "geometry(PointM,4326)", "ST_PointM(x[1], x[2], id, 4326)", False),
        (15, "geometry", "ST_Point(x[1], x[2], 3857)", True),
        (15, "float8[]", "ARRAY[x[1:4], x[5:8]]", True),
    ],
)
@pytest.mark.parametrize("tolerance", [0.01, 0, None])
def test_format_1_adds_to_stored_sketches(
    local: Side, old_remote: Side, kind: str, value: str, is_noted: bool, tolerance: float | None
) -> None:
    sides = Pair.of(local, old_remote)
    create(sides, kind)
    fill(sides, f"id, title, {value}", drift=0)
    sides.run("DELETE FROM items WHERE id NOT BETWEEN 100 AND 200")
    new, stored = (side.sketch(tolerance=tolerance) for side in (local, old_remote))
    assert (new == stored) == (not is_noted or tolerance == 0)
    for side in local, old_remote:
        assert side.one("describe", side.one("add", new, stored)["add"])["rows"] == 202
        assert side.call("decode", side.one("subtract", new, stored)["subtract"]) == []
        side.run("DELETE FROM items WHERE id = 150")
        for sketch in new, stored:
            assert ids(side.call("decode", sketch, "items"), "missing") == [150]


def test_format_2_asks_an_old_server_to_upgrade(remote: Side, old_local: Side) -> None:
    sides = Pair.of(old_local, remote)
    plant(sides)
    with refused("22P02", naming=["format 2", "Upgrade"]):
        SKETCH.diff(sides, vector="embedding WITHIN 0.01")


def test_the_library_works_before_the_update(pair: Pair, method: Method) -> None:
    pair.run(f"DROP EXTENSION robust_recon; CREATE EXTENSION robust_recon VERSION '{RELEASE}'")
    try:
        plant(pair)
        reconcile(method, pair, PLANTED)
        assert method.diff(pair, vector="embedding WITHIN 0.01") == []
    finally:
        pair.run("ALTER EXTENSION robust_recon UPDATE")
