"""The claims that the measurements are held to."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench.evaluate import bounds
from bench.evaluate.experiments import Record, Results, grouped, ratio, title


@dataclass(frozen=True)
class Fallback:
    """A figure, and the limit that it may not be `beyond`, which is written in this `form`."""

    figure: float
    beyond: Literal["over", "under"]
    limit: float
    form: str = ".0%"

    @property
    def holds(self) -> bool:
        return self.figure <= self.limit if self.beyond == "over" else self.figure >= self.limit

    def __str__(self) -> str:
        return f"{self.beyond} {self.limit:{self.form}}"


@dataclass(frozen=True)
class Verdict:
    """A claim that may be missed has a `fallback`, past which it fails the run all the same."""

    claim: str
    figure: str
    holds: bool
    fallback: Fallback | None = None

    @property
    def fails(self) -> bool:
        return not (self.holds or (self.fallback and self.fallback.holds))

    @property
    def outcome(self) -> str:
        word = "met" if self.holds else "FAILED" if self.fails else "missed"
        return f"{word}; fails {self.fallback}" if self.fallback else word


def judge(results: Results) -> list[Verdict]:
    return [
        *_hashes(results),
        *_earth_movers([run for run in results["earth_movers"] if run["sweep"] != "hard"]),
        *_answers(results),
        *_costs(results),
    ]


def _hashes(results: Results) -> Iterator[Verdict]:
    def is_inside(record: Record) -> bool:
        (lower, upper), slack = bounds.collision(record), 4 * record["standard_error"] + 1e-5
        return bool(lower - slack <= record["rate"] <= upper + slack)

    inside = [is_inside(record) for record in results["collisions"]]
    claim = "Collision rates are within the paper's bounds, to 4 standard errors"
    yield Verdict(claim, f"{sum(inside)} of {len(inside)} points", all(inside))


def _earth_movers(runs: list[Record]) -> Iterator[Verdict]:
    def share(claim: str, runs: list[Record], limit: float, least: float | None) -> Verdict:
        good = np.mean([ratio(run) <= limit for run in runs])
        figure = f"{good:.1%} of {len(runs):,} runs; worst {max(map(ratio, runs)):.2f}"
        fallback = Fallback(float(good), "under", least) if least else None
        return Verdict(claim, figure, bool(good >= 0.95), fallback)

    # Bit strings fall short of each claim, and are held to their present figures.
    for in_bits, group in grouped(runs, lambda run: run["metric"] == "Hamming").items():
        metrics = f"{'Hamming' if in_bits else 'ℓ1 and ℓ2'}, without the hard cases"
        claim = f"{metrics}: EMD ratio at most 1.5 in 95% of runs"
        yield share(claim, group, 1.5, 0.9 if in_bits else None)
        if in_bits:
            answered = [run for run in group if not run["refused"]]
            yield share(f"{metrics}: the same, of the runs that decode", answered, 1.5, None)
        few = [run for run in group if 50 * run["k"] <= run["rows"]]
        claim = f"{metrics}: at most 1.1 in 95% where k ≤ rows / 50"
        yield share(claim, few, 1.1, 0.6 if in_bits else None)

        growths = []
        for sweep in grouped(
            (run for run in group if run["sweep"] == "dimensions"), title
        ).values():
            cases = grouped(sweep, lambda run: run["dimensions"]).values()
            medians = [np.median([ratio(run) for run in case]) for case in cases]
            growths.append(max(medians) / medians[0])
        claim = f"{metrics}: the median ratio grows under 2% with the dimension"
        fallback = Fallback(max(growths) - 1, "over", 0.24) if in_bits else None
        yield Verdict(claim, f"at most {max(growths) - 1:.1%}", max(growths) < 1.02, fallback)
        wins = [ratio(run) < ratio(run, "quadtree") for run in group if run["dimensions"] >= 16]
        claim = f"{metrics}: beats the quadtree at equal bytes from 16 dimensions up"
        fallback = Fallback(sum(wins) / len(wins), "under", 0.17) if in_bits else None
        yield Verdict(claim, f"{sum(wins):,} of {len(wins):,} runs", all(wins), fallback)


def _answers(results: Results) -> Iterator[Verdict]:
    errors = [
        abs(ours / bounds.earth_movers_distance(sample, k) - 1)
        for sample in results["solver"]
        for k, ours in sample["answers"]
    ]
    claim = "EMD agrees with SciPy to 1e-6, for k from 0 to 250"
    yield Verdict(claim, f"to {max(errors):.0e} on {len(errors)} problems", max(errors) <= 1e-6)

    trials = [run["right"] + run["refused"] + run["wrong"] for run in results["worst"]]
    wrong = [run["wrong"] for run in results["worst"]]
    holds = all(count * 10_000 <= total for count, total in zip(wrong, trials, strict=True))
    claim = "A sketch with a tolerance is wrong at most once in 10,000 on each worst input"
    yield Verdict(claim, f"{sum(wrong)} wrong in {sum(trials):,}", holds)
    least = min(run["right"] / total for run, total in zip(results["worst"], trials, strict=True))
    claim = "It answers at least 30% of the trials on each of those inputs"
    yield Verdict(claim, f"at least {least:.1%}", least >= 0.3)

    uncovered = sum(run["live"]["uncovered"] for run in results["gap"])
    claim = "No gap run leaves a remote row beyond the tolerance of the repaired table"
    yield Verdict(claim, f"{uncovered} rows in {len(results['gap'])} runs", uncovered == 0)

    rate = max(
        bounds.rate_at_most(run["by_cell"] + run["by_lanes"], run["trials"])
        for run in results["misses"]
    )
    claim = "A keyless native run misses a pair just beyond the tolerance at most once in 10⁶"
    yield Verdict(claim, f"below {rate:.1e} at 95% confidence", rate <= 1e-6)

    hard = results["lower_bound"]
    wrong_sketches = sum(run["sketch"]["wrong"] for run in hard)
    solved, total = (sum(run[field] for run in hard) for field in ("live_exact", "trials"))
    claim = "On the hard instance no sketch is wrong, and every live run is exact"
    figure = f"{wrong_sketches} wrong and {solved} exact in {total}"
    yield Verdict(claim, figure, wrong_sketches == 0 and solved == total)


def _costs(results: Results) -> Iterator[Verdict]:
    def both(figures: list[float]) -> str:
        return f"{figures[0]:.1f} keyless, {figures[1]:.1f} with a key"

    for tolerance, sizes in grouped(results["sizes"], lambda size: size["tolerance"]).items():
        limit, setting = (6, f"tolerance {tolerance}") if tolerance else (25, "no tolerance")
        times = [size["bytes"] / size["row_bytes"] for size in sizes]
        claim = f"A sketch of 20,000 embeddings at capacity 100 and {setting}"
        yield Verdict(f"{claim} is under {limit} times 100 rows", both(times), max(times) < limit)

    narrow = [run for run in results["gap"] if run["metric"] == "L1" and run["gap"] <= 16]
    keyless = max(100 * run["live"]["bytes"] / run["copy_bytes"] for run in narrow)
    shares = [keyless, max(100 * run["keyed_bytes"] / run["copy_bytes"] for run in narrow)]
    claim = "Under ℓ1 at a tolerance of 4 to 16 times the drift, a run sends at most 25% of a copy"
    yield Verdict(claim, both(shares), max(shares) <= 25)

    runs = grouped(results["times"], lambda run: (run["common"], run["differences"]))
    for common, beside in (10_000, "beside 10,000 common rows"), (1000, "with rows in proportion"):
        pairs = zip(runs[10_000, 10_000], runs[common, 1000], strict=True)
        times = [many["seconds"] / few["seconds"] for many, few in pairs]
        claim = f"Decoding 10,000 missing rows takes at most 15 times as long as 1,000, {beside}"
        fallback = Fallback(max(times), "over", 20, "g") if common == 1000 else None
        yield Verdict(claim, both(times), max(times) <= 15, fallback)
