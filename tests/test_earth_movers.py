"""`recon.emd` against SciPy, and repairs by sketches that have no tolerance."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support.checks import refused
from support.methods import SKETCH
from support.real_data import Array, binary, copy_in
from support.sides import Pair, Side, only
from support.tables import MOVED, plant

SCIPY_NAMES = {"l2": "euclidean", "l1": "cityblock", "cosine": "cosine", "hamming": "cityblock"}


def emd(a: Array, b: Array, metric: str, k: int = 0) -> float:
    """The cheapest matching of all but `k` rows a side, which `k` free partners take."""
    size = len(a)
    costs = np.zeros((size + k, size + k))
    costs[:size, :size] = cdist(a, b, SCIPY_NAMES[metric])
    return float(costs[linear_sum_assignment(costs)].sum())


def store(side: Side, rel: str, points: Array, metric: str) -> None:
    bits = metric == "hamming"
    kind = f"bit({points.shape[1]})" if bits else "real[]"
    side.run(f"CREATE TABLE {rel} (embedding {kind})")
    rows = np.packbits(points.astype(np.uint8), axis=1) if bits else points
    copy_in(side, rel, ["bytea"], ([binary(kind, row)] for row in rows))


def fetch(side: Side, rel: str) -> Array:
    return np.array([[float(x) for x in row] for row in side.column(f"TABLE {rel}")])


def copies(metric: str, rows: int, dimensions: int, outliers: int) -> tuple[Array, Array]:
    """Two shuffled copies with small drift, in which some rows have nothing in common."""
    random = np.random.default_rng(3)
    if metric == "hamming":
        a = random.integers(2, size=(rows, dimensions))
        b = a ^ (random.random(a.shape) < 0.0005)
        b[:outliers] = random.integers(2, size=(outliers, dimensions))
    else:
        a = random.normal(size=(rows, dimensions)).astype(np.float32)
        b = (a + random.normal(scale=1e-4, size=a.shape)).astype(np.float32)
        b[:outliers] = random.normal(size=(outliers, dimensions))
    return a.astype(np.float64), random.permutation(b).astype(np.float64)


@pytest.mark.parametrize("metric", SCIPY_NAMES)
@pytest.mark.parametrize("k", [0, 1, 25, 120])
@only(18)
def test_emd_agrees_with_scipy(local: Side, metric: str, k: int) -> None:
    a, b = copies(metric, 120, 16, outliers=60)
    store(local, "a", a, metric)
    store(local, "b", b, metric)
    ours = local.one("emd", "a", "b", k, metric=metric)["emd"]
    assert ours == pytest.approx(emd(a, b, metric, k), rel=1e-6)


def test_emd_of_points_in_columns(local: Side) -> None:
    local.run("""CREATE TABLE a (x, y) AS VALUES (0, 0), (10, 0);
                 CREATE TABLE b (x, y) AS VALUES (10, 1), (3, 4)""")
    assert local.value("SELECT recon.emd('a', 'b', vector => 'x, y')") == pytest.approx(6)
    assert local.value("SELECT recon.emd('a', 'b', 1, 'x, y', 'l1')") == pytest.approx(1)
    with refused("22023", naming=["-1"]):
        local.call("emd", "a", "b", -1, "x, y")
    local.run("INSERT INTO b VALUES (5, 5)")
    with refused("22023", naming=["2", "3"]):
        local.call("emd", "a", "b", vector="x, y")


@only(15)
@pytest.mark.parametrize(
    ("metric", "dimensions"), [("l2", 2), ("l2", 128), ("l1", 2), ("l1", 64), ("hamming", 256)]
)
def test_a_repair_comes_near_the_best_that_k_changes_allow(
    pair: Pair, metric: str, dimensions: int
) -> None:
    k = 10
    theirs, ours = copies(metric, 500, dimensions, outliers=k)
    store(pair.remote, "items", theirs, metric)
    store(pair.local, "items", ours, metric)
    best = emd(theirs, ours, metric, k)
    ratios = []
    for seed in range(5):
        with pair.local.connection.transaction(force_rollback=True):
            options = {"tolerance": None, "metric": metric, "capacity": 2 * k, "seed": seed}
            SKETCH.repair(pair, deletes=True, **options)
            repaired = fetch(pair.local, "items")
        assert len(repaired) == len(theirs)
        ratios.append(emd(theirs, repaired, metric) / best)
    assert emd(theirs, ours, metric) > 3 * best
    assert sorted(ratios)[-2] <= 1.5


def test_resolution_follows_the_drift(pair: Pair, key: str | None) -> None:
    resolutions = []
    for drift in 1e-6, 1e-3:
        pair.run("DROP TABLE IF EXISTS items")
        plant(pair, drift=drift)
        report = SKETCH.repair(pair, tolerance=None, key=key, deletes=True)
        resolutions.append(report["resolution"])
        assert SKETCH.truth(pair, key=key, tolerance=max(report["resolution"], 10 * drift)) == []
    assert 0 < resolutions[0] < resolutions[1]


@only(18)
def test_a_vector_is_replaced_only_by_a_nearer_one(pair: Pair) -> None:
    plant(pair, rows=2_000, drift=1e-3)
    common = "(SELECT embedding FROM items WHERE id BETWEEN 6 AND 2000 ORDER BY id)"
    pair.run(f"CREATE VIEW ordered AS {common}")
    true = fetch(pair.remote, "ordered")
    before = np.linalg.norm(fetch(pair.local, "ordered") - true, axis=1)
    SKETCH.repair(pair, tolerance=None)
    after = np.linalg.norm(fetch(pair.local, "ordered") - true, axis=1)
    assert (after <= before).all()
    assert (after < before / 2).sum() >= len(MOVED)
