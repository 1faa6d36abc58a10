"""`recon.measure` finds a tolerance between drift and the spacing of rows."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import real_data
from support.checks import agree
from support.methods import LIVE
from support.real_data import EMBEDDINGS, HUNDRED, keyed_by
from support.sides import Pair, only
from support.tables import PLANTED, Counts, plant

from harness import datasets


@only(18)
@pytest.mark.parametrize("drift", ["rerun", "fp16"])
def test_real_embeddings(pair: Pair, key: str | None, drift: datasets.Drift) -> None:
    options = real_data.embeddings(pair, drift, HUNDRED) | keyed_by(key)
    arguments = {name: value for name, value in options.items() if name != "twin"}
    result = pair.local.one("measure", pair.peer, **arguments)

    base = datasets.embeddings(EMBEDDINGS, "base")
    drifts = np.linalg.norm(base - datasets.embeddings(EMBEDDINGS, drift), axis=1)
    nearest = np.partition(cdist(base[:100], base), 1, axis=1)[:, 1]
    assert result["drift_median"] == pytest.approx(np.median(drifts), rel=0.2)
    assert result["nearest_median"] == pytest.approx(np.median(nearest), rel=0.3)
    assert drifts.max() < result["suggested_tolerance"] < result["nearest_p1"]
    assert result["drift_median"] <= result["drift_p99"] < result["suggested_tolerance"]
    assert (bool(result["details"].get("overlap")), pair.local.said("WARNING")) == (False, "")

    counts = Counts(34, 33, 33) if key is None else Counts(56, 55)
    agree(LIVE, pair, counts, tolerance=result["suggested_tolerance"], **options)
    assert pair.local.one("last_run")["bytes_received"] < 1_000_000


@pytest.mark.parametrize("metric", ["l2", "l1", "cosine"])
def test_the_suggestion_separates_drift_from_change(
    items: Pair, key: str | None, metric: str
) -> None:
    result = items.local.one("measure", items.peer, "items", key=key, metric=metric)
    assert list(result) == [
        *("rows_sampled", "drift_median", "drift_p99", "nearest_p1", "nearest_median"),
        *("suggested_tolerance", "details"),
    ]
    assert 0 < result["rows_sampled"] <= 300
    tolerance = result["suggested_tolerance"]
    agree(LIVE, items, PLANTED.under(key), key=key, metric=metric, tolerance=tolerance)


def test_overlap_is_reported(pair: Pair) -> None:
    plant(pair, dimensions=2, drift=0.2)
    result = pair.local.one("measure", pair.peer, "items")
    assert result["drift_p99"] > result["nearest_p1"]
    assert result["details"]["overlap"] is True
    assert "overlap" in pair.local.said("WARNING")


def test_exact_copies(pair: Pair) -> None:
    plant(pair, drift=0)
    result = pair.local.one("measure", pair.peer, "items")
    assert result["drift_median"] == 0
    agree(LIVE, pair, PLANTED, tolerance=result["suggested_tolerance"])


def test_a_filter_limits_the_sample(items: Pair) -> None:
    result = items.local.one("measure", items.peer, "items", filter="id BETWEEN 101 AND 140")
    assert result["rows_sampled"] == 40
