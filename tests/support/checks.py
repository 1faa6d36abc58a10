"""Comparisons of the extension's answers with the oracle's, and of its errors with the manual."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import psycopg
import pytest
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from harness.oracle import Difference
from harness.proxy import Proxy
from support.methods import Method
from support.sides import Pair, Record, text_of
from support.tables import TOLERANCE, Counts

_OUR_STATES = ("22023", "22P02", "22P03", "22000", "54000", "P0003", "42703", "42804", "21000")
_HINTED = (*_OUR_STATES, "55000", "0A000", "08")


@contextmanager
def refused(
    *states: str, naming: Sequence[str] = (), ours: bool = True
) -> Iterator[pytest.ExceptionInfo[psycopg.Error]]:
    """Expects an error of one of these SQLSTATEs or classes that mentions all of `naming`.

    The extension's own errors must have a hint; `ours=False` is for one that PostgreSQL raises.
    """
    with pytest.raises(psycopg.Error) as caught:
        yield caught
    state, text = caught.value.sqlstate or "none", text_of(caught.value.diag)
    assert state.startswith(states), f"{state}: {caught.value}"
    assert [word for word in naming if word not in text] == [], text
    if ours and state.startswith(_HINTED):
        assert caught.value.diag.message_hint, f"no hint: {text}"


def advice(error: psycopg.Error) -> dict[str, float]:
    """The arguments that an error's hint suggests."""
    found = re.findall(
        r"(capacity|tolerance) => (\d+(?:\.\d+)?(?:e[-+]?\d+)?)", error.diag.message_hint or ""
    )
    return {name: int(value) if name == "capacity" else float(value) for name, value in found}


def tally(rows: Sequence[Difference] | Sequence[Record]) -> Counts:
    """Counts differences by kind."""
    return Counts(**Counter(row["kind"] if isinstance(row, dict) else row.kind for row in rows))


def found(report: Record) -> Counts:
    """The differences that a report counts."""
    return Counts(report["missing"], report["extra"], report["changed"])


def written(report: Record) -> Counts:
    """The rows that a report says were inserted, deleted and updated."""
    return Counts(report["inserted"], report["deleted"], report["updated"])


def ids(rows: Sequence[Record], kind: str) -> list[int]:
    """The ids of the differences of one kind, in order."""
    return sorted(row["data"]["id"] for row in rows if row["kind"] == kind)


def coordinates(vector: Any) -> NDArray[np.float64]:
    """The numbers in a list, in a bit string, or in the `data` of a difference."""
    if isinstance(vector, dict):
        vector = [vector["lon"], vector["lat"]] if "lon" in vector else vector["embedding"]
    return np.array([float(number) for number in vector])


def assert_same(
    reported: list[Record], expected: list[Difference], method: Method, **options: Any
) -> None:
    """Asserts that the extension named the rows that the oracle named."""
    tolerance = options.get("tolerance", TOLERANCE)
    tolerance = TOLERANCE if tolerance is None else tolerance
    assert tally(reported) == tally(expected)
    if not expected:
        return
    if expected[0].key is not None:
        _assert_same_keys(reported, expected, tolerance * (1e-3 if method.exact else 1))
        return
    assert [row["key"] for row in reported if row["key"] is not None] == []
    if "id" in expected[0].others:
        ours = Counter((row["kind"], str(row["data"]["id"])) for row in reported)
        assert ours == Counter((row.kind, str(row.others["id"])) for row in expected)
    elif method.exact:
        exact = Counter((row["kind"], _as_reals(row["data"])) for row in reported)
        assert exact == Counter((row.kind, _as_reals(row.vector)) for row in expected)
    else:
        norm = "cityblock" if isinstance(expected[0].vector, str) else "euclidean"
        for kind in {row.kind for row in expected}:
            assert true_errors(reported, expected, kind, norm).max() <= tolerance


def true_errors(
    reported: list[Record], expected: list[Difference], kind: str, norm: str = "euclidean"
) -> NDArray[np.float64]:
    """How far each reported vector of one kind is from the true one that it is paired with."""
    distances = cdist(
        [coordinates(row["data"]) for row in reported if row["kind"] == kind],
        [coordinates(row.vector) for row in expected if row.kind == kind],
        norm,
    )
    return np.asarray(distances[linear_sum_assignment(distances)])


def agree(method: Method, pair: Pair, counts: Counts | None, **options: Any) -> list[Difference]:
    """Asserts that a diff equals brute force, and returns the differences.

    `counts` is what the test planted. With None there must only be some difference.
    """
    expected = method.truth(pair, **options)
    planted = bool(expected) if counts is None else tally(expected) == counts
    assert planted, f"the test planted {tally(expected)}, not {counts}"
    assert_same(method.diff(pair, **options), expected, method, **options)
    return expected


def reconcile(method: Method, pair: Pair, counts: Counts | None, **options: Any) -> Record:
    """Asserts that a diff equals brute force, and that a repair then leaves no difference."""
    counts = tally(agree(method, pair, counts, **options))
    report = method.repair(pair, deletes=True, max_fraction=1, **options)
    assert (found(report), written(report), report["skipped"]) == (counts, counts, 0)
    assert method.truth(pair, **options) == []
    return report


def round_trips_to_connect(pair: Pair, proxy: Proxy) -> int:
    """Those that dblink takes to log in through the proxy, which is then reset."""
    pair.local.run("SELECT dblink_connect('probe', %s)", pair.peer)
    count = proxy.round_trips
    pair.local.run("SELECT dblink_disconnect('probe')")
    proxy.reset()
    return count


def _assert_same_keys(reported: list[Record], expected: list[Difference], slack: float) -> None:
    def name(key: Record | None) -> tuple[tuple[str, Any], ...]:
        return tuple(sorted((key or {}).items()))

    truth = {name(row.key): row for row in expected}
    kinds = {name(row["key"]): row["kind"] for row in reported}
    assert kinds == {key: row.kind for key, row in truth.items()}
    for row in reported:
        true = truth[name(row["key"])]
        if true.columns is None:
            assert (row["distance"], row["columns"]) == (None, None)
            continue
        assert sorted(row["columns"]) == sorted(true.columns), row["key"]
        if true.distance is not None:
            assert row["distance"] == pytest.approx(true.distance, rel=1e-3, abs=slack), row["key"]


def _as_reals(vector: Any) -> bytes:
    # Adding zero drops the sign of -0, as jsonb does.
    return (coordinates(vector) + 0.0).astype(np.float32).tobytes()
