"""The oracle and the proxy, on cases small enough to work out by hand."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import psycopg
import pytest
from support.checks import tally
from support.cluster import SHARED, Cluster
from support.sides import Pair, Side, only
from support.tables import Counts, create

from harness import oracle
from harness.proxy import Proxy


@pytest.fixture
def bare(cluster: Cluster, major: int) -> Iterator[Pair]:
    """Two sides without the extension, whose tables are temporary."""
    with (
        closing(Side(cluster.server(major, "local"), SHARED)) as local,
        closing(Side(cluster.server(major, "remote"), SHARED)) as remote,
    ):
        pair = Pair.of(local, remote)
        pair.run("SET search_path = pg_temp, extensions")
        yield pair


def ask(pair: Pair, tolerance: float, **options: Any) -> list[oracle.Difference]:
    connections = pair.local.connection, pair.remote.connection
    return oracle.differences(*connections, "items", tolerance, **options)


@pytest.mark.parametrize(
    ("major", "kind", "metric", "ours", "theirs", "distance"),
    [
        (15, "real[]", "l2", "{0,0}", "{3,4}", 5),
        (15, "int[]", "l1", "{0,0}", "{3,-4}", 7),
        (15, "float8[]", "cosine", "{2,0}", "{3,4}", 0.4),
        (15, "point", None, "(1,1)", "(4,5)", 5),
        (15, "varbit", None, "1100", "1010", 2),
        (15, "bytea", None, r"\x00ff", r"\x01fc", 3),
        (15, "bigint", "hamming", "0", "-1", 64),
        (15, "geometry", None, "POINT(0 0 0)", "POINT(1 2 2)", 3),
        (15, "geography", None, "POINT(179.5 0)", "POINT(-179.5 0)", math.radians(6371008.77)),
        (18, "vector", None, "[0,0]", "[3,4]", 5),
        (18, "sparsevec", "l1", "{1:1}/3", "{3:2}/3", 3),
    ],
)
def test_distances(
    bare: Pair, kind: str, metric: str | None, ours: str, theirs: str, distance: float
) -> None:
    create(bare, kind)
    bare.local.run("INSERT INTO items VALUES (1, 'a', %s)", ours)
    bare.remote.run("INSERT INTO items VALUES (1, 'a', %s)", theirs)
    options = {"vector": "embedding", "metric": metric}
    (change,) = ask(bare, distance * 0.99, **options)
    assert (change.key, change.columns) == ({"id": 1}, ["embedding"])
    assert change.distance == pytest.approx(distance)
    assert tally(ask(bare, distance * 0.99, key="", **options)) == Counts(1, 1)
    assert ask(bare, distance * 1.01, **options) == []
    assert ask(bare, distance * 1.01, key="", **options) == []


@only(18)
@pytest.mark.parametrize("twin", [None, "id"])
def test_copies_count_only_on_request(bare: Pair, twin: str | None) -> None:
    create(bare)
    bare.local.run("INSERT INTO items VALUES (1, 'a', '{0}'), (2, 'a', '{0}'), (9, 'b', '{0}')")
    bare.remote.run("INSERT INTO items SELECT n, 'a', '{0.001}' FROM generate_series(1, 3) AS n")
    options = {"key": "", "ignore": "id", "twin": twin}
    assert tally(ask(bare, 0.01, **options)) == Counts(extra=1)
    assert tally(ask(bare, 0.01, count_copies=True, **options)) == Counts(missing=1, extra=1)


@only(18)
def test_vectors_without_position_are_compared_exactly(bare: Pair) -> None:
    create(bare)
    bare.run("INSERT INTO items VALUES (1, '', NULL), (2, '', '{NaN,1}'), (3, '', '{}')")
    bare.local.run("INSERT INTO items VALUES (4, '', '{NaN,1}'), (5, '', '{}'), (6, '', '{1}')")
    bare.remote.run("INSERT INTO items VALUES (4, '', '{NaN,2}'), (5, '', NULL), (6, '', '{1,0}')")
    assert sorted(row.key["id"] for row in ask(bare, 9) if row.key) == [4, 5, 6]


@only(15)
@pytest.mark.parametrize(
    ("kind", "ours", "theirs", "differs_at"),
    [
        ("real[]", "{{1,2,3},{4,5,6}}", "{{1,2},{3,4},{5,6}}", [0, 9]),
        ("real[]", "{{1,2}}", "{1,2}", [0, 9]),
        ("real[]", "{{1,2},{3,4}}", "{{1,2},{3,5}}", [0]),
        ("real[]", "[0:1]={1,2}", "{1,2}", [0]),
        ("geometry", "SRID=3857;POINT(1 2)", "SRID=4326;POINT(1 2)", [0, 9]),
        ("geometry", "POINTM(1 2 3)", "POINTM(1 2 4)", [0, 9]),
        ("geometry", "POINTM(1 2 3)", "POINTM(1 3 3)", [0]),
        ("geography", "POINT(1 2 3)", "POINT(1 2 4)", [0, 9]),
        ("geography", "POINT(1 2 3)", "POINT(1 2.00001 3)", [0]),
    ],
)
def test_what_a_type_says_beside_its_numbers(
    bare: Pair, key: str | None, kind: str, ours: str, theirs: str, differs_at: list[int]
) -> None:
    create(bare, kind)
    bare.local.run("INSERT INTO items VALUES (1, 'a', %s)", ours)
    bare.remote.run("INSERT INTO items VALUES (1, 'a', %s)", theirs)
    assert [tolerance for tolerance in (0, 9) if ask(bare, tolerance, key=key)] == differs_at


@only(18)
def test_numbers_in_an_array_are_taken_by_value(bare: Pair) -> None:
    bare.local.run("""CREATE TABLE items AS SELECT id, n::numeric[]
        FROM (VALUES (1, '{1.0,10,100.00}'), (2, '{10}'), (3, '{1.50}')) AS v (id, n)""")
    bare.remote.run("""CREATE TABLE items AS SELECT id, n::int[]
        FROM (VALUES (1, '{1,10,100}'), (2, '{1}'), (3, '{1}')) AS v (id, n)""")
    assert sorted(row.key["id"] for row in ask(bare, 0, key="id") if row.key) == [2, 3]


@only(18)
def test_proxy_counts_and_cuts(bare: Pair) -> None:
    with (
        Proxy(bare.remote.server.port) as proxy,
        psycopg.connect(bare.through(proxy).peer, autocommit=True) as connection,
    ):
        proxy.reset()
        connection.execute("SELECT repeat('x', 100000)")
        connection.execute("SELECT")
        assert proxy.round_trips == 2
        assert 0 < proxy.sent < 100 < 100000 < proxy.received < 100200
        proxy.reset()
        proxy.cut_after(5000)
        with pytest.raises(psycopg.OperationalError):
            connection.execute("SELECT repeat('x', 100000)")
        assert proxy.total == 5000
