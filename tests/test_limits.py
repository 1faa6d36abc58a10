"""Each limit is a quick refusal, even in a backend with little memory to spare."""

import re
from pathlib import Path

import pytest
from support.checks import agree, reconcile, refused
from support.methods import LIVE, NATIVE, SKETCH, Method
from support.real_data import keyed_by
from support.sides import PATIENCE, Pair, Side, only
from support.tables import PLANTED, Counts, create, fill, plant

SPARE_BYTES = 200_000_000


def cap(side: Side) -> None:
    """Lets a backend allocate only `SPARE_BYTES` more, and run each statement only so long."""
    status = Path(f"/proc/{side.pid}/status").read_text()
    (kilobytes,) = re.findall(r"VmData:\s+(\d+) kB", status)
    limit = int(kilobytes) * 1024 + SPARE_BYTES
    side.run(f"SET statement_timeout = '{PATIENCE}s'")
    # Only a process of the same user may set the limit, so the backend starts one.
    side.run(f"COPY (SELECT WHERE false) TO PROGRAM 'prlimit --pid {side.pid} --data={limit}'")


@pytest.fixture
def capped(pair: Pair) -> Pair:
    cap(pair.local)
    cap(pair.remote)
    return pair


@only(18)
def test_the_cap_holds(capped: Pair) -> None:
    with refused("53200"):
        capped.local.run("SELECT length(repeat('x', %s))", 2 * SPARE_BYTES)


@pytest.mark.parametrize(
    ("kind", "value", "placed", "whole"),
    [
        ("real[]", "array_fill(1, ARRAY[{}])", 16_000, 262_144),
        ("varbit", "repeat('1', {})::varbit", 64_000, 64_000),
    ],
)
@pytest.mark.parametrize("tolerance", [1, 0])
def test_dimensions(
    capped: Pair, method: Method, kind: str, value: str, placed: int, whole: int, tolerance: int
) -> None:
    limit = whole if method is not SKETCH or tolerance == 0 else placed
    create(capped, kind)
    capped.remote.run(f"INSERT INTO items VALUES (1, '', {value.format(limit)})")
    reconcile(method, capped, Counts(missing=1), capacity=2, tolerance=tolerance)
    capped.run(f"UPDATE items SET embedding = {value.format(limit + 1)}")
    with refused("54000", naming=[str(limit + 1)]):
        method.diff(capped, capacity=2, tolerance=tolerance)


@only(18)
def test_a_sparse_vector_of_a_billion_dimensions(capped: Pair, method: Method) -> None:
    create(capped, "sparsevec")
    capped.run("INSERT INTO items VALUES (1, '', '{7:1}/1000000000')")
    capped.remote.run("INSERT INTO items VALUES (2, '', '{3:2,1000000000:0.5}/1000000000')")
    if method is SKETCH:
        with refused("54000"):
            method.diff(capped)
    method.repair(capped, tolerance=0.01 if method is not SKETCH else 0)
    assert capped.local.contents() == capped.remote.contents()


@pytest.mark.parametrize("capacity", [1_000_001, 2**31 - 1])
def test_capacity(capped: Pair, capacity: int) -> None:
    plant(capped)
    with refused("54000", naming=["capacity", str(capacity)]):
        capped.remote.sketch(tolerance=0.01, capacity=capacity)
    with refused("54000", naming=["capacity"]):
        capped.remote.call("empty_sketch", capacity=capacity)


@pytest.mark.parametrize("tolerance", [0.01, None])
def test_the_size_of_a_sketch(capped: Pair, tolerance: float | None) -> None:
    plant(capped, rows=30, dimensions=2000)
    with refused("54000", naming=["256"]):
        capped.remote.sketch(tolerance=tolerance, capacity=1_000_000)
    with refused("54000", naming=["256"]):
        shape = "recon.empty_sketch(%s::float8, 1000000)"
        capped.remote.run(f"SELECT recon.sketch_agg(embedding, {shape}) FROM items", tolerance)


@pytest.mark.parametrize("rows", [5_001, 10_000_000_000])
def test_rows_for_emd(capped: Pair, rows: int) -> None:
    capped.local.run(f"CREATE VIEW many AS SELECT ARRAY[generate_series(1, {rows})::real] AS v")
    with refused("54000"):
        capped.local.call("emd", "many", "many")


def test_max_memory_has_a_default_and_a_floor(items: Pair) -> None:
    LIVE.diff(items)
    assert items.local.value("SHOW recon.max_memory") == "1GB"
    with refused("22023", ours=False):
        items.local.run("SET recon.max_memory = '1023kB'")


@pytest.mark.parametrize(("major", "key"), [(15, None), (18, "")])
def test_a_table_past_max_memory_is_done_in_slices(pair: Pair, key: str | None) -> None:
    create(pair)
    fill(pair, rows=60_000, dimensions=3)
    # Keyless, only the vector is left to slice by, and drift carries rows across any border.
    options = keyed_by(key) | {"tolerance": 1e-4}
    counts = PLANTED if key is None else Counts(7, 5)
    agree(LIVE, pair, counts, **options)
    unsliced = pair.local.one("last_run")
    pair.local.run("SET recon.max_memory = '1MB'")
    sliced = reconcile(LIVE, pair, counts, **options)
    assert sliced["round_trips"] > unsliced["round_trips"]
    assert (sliced["local_rows"], sliced["remote_rows"]) == (59_998, 60_000)


def with_a_smaller_peer(pair: Pair) -> Pair:
    return Pair(pair.local, pair.remote, f"{pair.peer} options='-c recon.max_memory=1MB'")


def test_a_peer_with_less_memory_is_asked_about_many_extra_rows(pair: Pair) -> None:
    create(pair)
    pair.run("INSERT INTO items SELECT i, '', ARRAY[i, 2 * i] FROM generate_series(1, 4000) i")
    pair.remote.run("DELETE FROM items WHERE id > 3000")
    found = NATIVE.diff(with_a_smaller_peer(pair), tolerance=0.1, **keyed_by(""))
    assert [row["kind"] for row in found] == ["extra"] * 1000


@pytest.mark.parametrize(("key", "kinds"), [(None, ["changed"]), ("", ["extra", "missing"])])
def test_a_peer_with_less_memory_vouches_under_l1(
    pair: Pair, key: str | None, kinds: list[str]
) -> None:
    create(pair)
    pair.run("""INSERT INTO items SELECT i, '', ARRAY(
        SELECT hashint4(64 * i + j) % 100 FROM generate_series(1, 64) j
    ) FROM generate_series(1, 6000) i""")
    pair.remote.run("""UPDATE items SET embedding[id % 64 + 1] =
        embedding[id % 64 + 1] + CASE WHEN id % 500 = 0 THEN 50 ELSE 0.2 END""")
    found = NATIVE.diff(with_a_smaller_peer(pair), tolerance=1, metric="l1", **keyed_by(key))
    assert sorted(row["kind"] for row in found) == sorted(12 * kinds)
