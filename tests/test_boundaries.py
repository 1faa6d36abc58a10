"""Rows placed just inside and just outside the tolerance, and changes that could cancel."""

from collections.abc import Callable

import numpy as np
import psycopg
import pytest
from scipy.optimize import brentq
from scipy.spatial import distance
from support.checks import agree, assert_same, tally
from support.methods import LIVE, SKETCH, Method
from support.real_data import Array, Options, binary, copy_in, keyed_by
from support.sides import Pair, both_protocols, only
from support.tables import Counts, create

from harness import datasets

pytestmark = only(18)

ROWS = 1_000
METRICS = {
    "l2": (distance.euclidean, 0.01),
    "l1": (distance.cityblock, 0.05),
    "cosine": (distance.cosine, 0.001),
}


class Copies:
    """Real embeddings with `rerun` drift, to be changed before they are loaded."""

    def __init__(self, metric: str) -> None:
        self.measure, tolerance = METRICS[metric]
        self.options: Options = {"metric": metric, "tolerance": tolerance}
        self.tolerance = tolerance
        self.remote = datasets.embeddings(ROWS, "base").astype(np.float64)
        self.local = datasets.embeddings(ROWS, "rerun").astype(np.float64)
        self.random = np.random.default_rng(7)

    def step(self, row: int, factor: float, direction: Array | None = None) -> Array:
        """What moves a remote row by `factor` tolerances, in a random direction unless given."""
        start = self.remote[row]
        way = self.random.normal(size=len(start)) if direction is None else direction
        target = factor * self.tolerance
        return np.asarray(
            way * brentq(lambda t: self.measure(start, start + t * way) - target, 0, 9)
        )

    def move(self, rows: range, factor: float) -> None:
        """Moves local rows, every other one along a single axis."""
        for row in rows:
            axis = np.eye(datasets.DIMENSIONS)[row] if row % 2 else None
            self.local[row] = self.remote[row] + self.step(row, factor, axis)

    def load(self, pair: Pair, absent: int = 0) -> None:
        """Loads both sides, the local one without its first `absent` rows."""
        create(pair)
        for side, vectors, first in (pair.local, self.local, absent), (pair.remote, self.remote, 0):
            rows = ((n, None, binary("real[]", vectors[n])) for n in range(first, ROWS))
            copy_in(side, "items", ["int8", "text", "bytea"], rows)


def just_inside_and_outside(copies: Copies, pair: Pair) -> Counts:
    copies.move(range(10), 0.95)
    copies.move(range(10, 20), 1.05)
    copies.load(pair)
    return Counts(changed=10)


def just_outside(copies: Copies, pair: Pair) -> Counts:
    for number, factor in enumerate([1.05, 1.5, 3]):
        copies.move(range(4 * number, 4 * number + 4), factor)
    copies.load(pair)
    return Counts(changed=12)


def opposite_moves(copies: Copies, pair: Pair) -> Counts:
    for row in range(0, 10, 2):
        step = copies.step(row, 1.05)
        copies.local[row] += step
        copies.local[row + 1] -= step
    copies.load(pair)
    return Counts(changed=10)


def missing_neighbours(copies: Copies, pair: Pair) -> Counts:
    for row, factor in zip(range(0, 10, 2), [0.5, 1.05, 2, 4, 10], strict=True):
        copies.remote[row + 1] = copies.remote[row] + copies.step(row, factor)
    copies.load(pair, absent=10)
    return Counts(missing=10)


Case = Callable[[Copies, Pair], Counts]
cases = pytest.mark.parametrize(
    "case", [just_inside_and_outside, just_outside, opposite_moves, missing_neighbours]
)


def arrange(pair: Pair, case: Case, metric: str, key: str | None) -> tuple[Options, Counts]:
    copies = Copies(metric)
    counts = case(copies, pair).under(key)
    return copies.options | keyed_by(key), counts


@cases
@pytest.mark.parametrize("metric", METRICS)
@both_protocols
def test_live_runs_decide_by_true_distance(
    pair: Pair, case: Case, metric: str, key: str | None
) -> None:
    options, counts = arrange(pair, case, metric, key)
    expected = agree(LIVE, pair, counts, **options)
    for seed in range(2, 6):
        assert_same(LIVE.diff(pair, seed=seed, **options), expected, LIVE, **options)


@cases
@pytest.mark.parametrize("metric", METRICS)
def test_sketches_are_right_or_refused_and_mostly_right(
    pair: Pair, case: Case, metric: str, key: str | None
) -> None:
    options, counts = arrange(pair, case, metric, key)
    expected = SKETCH.truth(pair, **options)
    assert tally(expected) == counts
    decoded = 0
    for seed in range(7):
        try:
            reported = SKETCH.diff(pair, seed=seed, **options)
        except psycopg.Error as refusal:
            assert refusal.sqlstate in {"22000", "54000"}, refusal
        else:
            assert_same(reported, expected, SKETCH, **options)
            decoded += 1
    assert decoded >= 4


@pytest.mark.parametrize("metric", METRICS)
def test_rows_that_swapped_vectors(pair: Pair, method: Method, metric: str) -> None:
    copies = Copies(metric)
    copies.remote[1] = copies.remote[0] + copies.step(0, 1.05)
    copies.local[[0, 1, 2, 3]] = copies.remote[[1, 0, 3, 2]]
    copies.load(pair)
    agree(method, pair, Counts(changed=4), **copies.options)
    agree(method, pair, Counts(), **copies.options | keyed_by(""))


@both_protocols
def test_hamming_distance_at_the_tolerance_is_near(pair: Pair, key: str | None) -> None:
    create(pair, "bit(256)")
    bits = "('x' || encode(sha256(int4send(n)), 'hex'))::bit(256)"
    pair.run(f"INSERT INTO items SELECT n, '', {bits} FROM generate_series(1, 500) AS n")
    flips = "(repeat('1', 19 + id::int % 3)::bit(256) >> id::int)"
    pair.local.run(f"UPDATE items SET embedding = embedding # {flips} WHERE id <= 30")
    agree(LIVE, pair, Counts(changed=10).under(key), tolerance=20, key=key)
