"""What the paper and SciPy say that the measurements should be."""

import math

import numpy as np
from scipy.optimize import brentq, linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from bench.evaluate.experiments import Record

_LANES = 32
_SCIPY_METRICS = {"l2": "euclidean", "l1": "cityblock", "cosine": "cosine", "hamming": "cityblock"}


def collision(record: Record) -> tuple[float, float]:
    """The paper's lower and upper bounds on a collision rate, at the widths of `lsh/grid.rs`."""
    distance, miss = record["distance"], record["miss"]
    if record["family"] == "one-sided grid":
        return max(0, 1 - distance * record["dimensions"] * 9 / 8), float(distance < 1)
    if record["family"] == "Gaussian lanes":
        cells = distance / _gaussian_width(miss ** (1 / _LANES) - 1 / 16)
        lower = math.exp(-_LANES * 2 * math.sqrt(2 / math.pi) * cells)
        return lower * (cells <= 0.99), math.exp(-_LANES * cells / (2 * math.sqrt(math.pi)))
    if record["family"] == "shifted grid":
        cells = distance * (2 - math.log(miss))
        return math.exp(-2 * cells) * (cells <= 0.79), math.exp(-cells)
    return miss ** (2 * distance), miss**distance


def _gaussian_width(chance: float) -> float:
    def excess(width: float) -> float:
        tails = math.sqrt(2 / math.pi) / width * (1 - math.exp(-(width**2) / 2))
        return math.erf(width / math.sqrt(2)) - tails - chance

    return float(brentq(excess, 0.01, 100))


def earth_movers_distance(sample: Record, k: int) -> float:
    """The cheapest matching in which `k` rows of each side take a free partner."""
    size = len(sample["a"])
    costs = np.zeros((size + k, size + k))
    costs[:size, :size] = cdist(sample["a"], sample["b"], _SCIPY_METRICS[sample["metric"]])
    return float(costs[linear_sum_assignment(costs)].sum())


def rate_at_most(events: int, trials: int) -> float:
    """The one-sided 95% Poisson bound on the rate of a rare event."""
    return float(chi2.ppf(0.95, 2 * events + 2) / 2 / trials)
