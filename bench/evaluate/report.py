"""Fills the tables of docs/evaluation.md, each between `<!-- NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable, Sequence
from statistics import median

from bench.evaluate.checks import Verdict
from bench.evaluate.experiments import METRICS, Record, Results, grouped, ratio, title

METHODS = ("sketch", "nothing", "algorithm 1", "intervals", "quadtree")

_BLOCK = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.S)


def fill(page: str, results: Results, verdicts: list[Verdict]) -> str:
    runs = results["earth_movers"]
    usual = [run for run in runs if (run["rows"], run["k"]) == (1000, 10)]
    hard = [run for run in runs if run["sweep"] == "hard"]
    claims = ([verdict.claim, verdict.figure, verdict.outcome] for verdict in verdicts)
    blocks = {
        "claims": _table(["claim", "measured", ""], claims),
        "theorems": _theorems(results),
        "methods": _methods([run for run in usual if run["dimensions"] in (2, 256, 384)]),
        "tightness": _tightness([run for run in runs if run["sweep"] != "hard"]),
        "hard": _methods(hard),
        "worst": _worst(results["worst"]),
        "misses": _misses(results["misses"]),
        "lower_bound": _lower_bound(results["lower_bound"]),
    }
    return _BLOCK.sub(lambda match: f"{match[1]}{blocks[match[2]]}\n{match[3]}", page)


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(_entry(entry) for entry in line)} |" for line in lines)


def _entry(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if value < 10 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _size(count: float) -> str:
    return f"{count / 1000:,.0f} KB" if count >= 10_000 else f"{count / 1000:.1f} KB"


def _methods(runs: list[Record]) -> str:
    def entry(group: list[Record], method: str) -> str:
        if method not in group[0]["methods"]:
            return ""
        size = max(run["methods"][method]["bytes"] for run in group)
        figure = _entry(median(ratio(run, method) for run in group))
        return f"{figure} ({_size(size)})" if size else figure

    groups = grouped(runs, lambda run: (title(run), run["dimensions"]))
    rows = ([*case, *(entry(group, m) for m in METHODS)] for case, group in groups.items())
    return _table(["data", "dimensions", *METHODS], rows)


def _tightness(runs: list[Record]) -> str:
    outcomes = [outcome for run in runs for outcome in run["methods"].values() if outcome["exact"]]
    excess = sorted(outcome["ratio"] / outcome["exact"] - 1 for outcome in outcomes)
    return (
        f"On the {len(excess):,} repairs of 100 rows, which are solved both ways, the bound is"
        f" {median(excess):.2%} above the exact ratio at the median and {excess[-1]:.2%} at most."
    )


def _worst(runs: list[Record]) -> str:
    counts = ["right", "refused", "wrong"]
    rows = (
        [
            run["input"],
            f"{METRICS[run['metric']]}, {run['dimensions']}",
            *("yes" if run[fact] else "no" for fact in ("keyed", "table")),
            *(run[count] for count in counts),
        ]
        for run in runs
    )
    return _table(["input", "metric, dimensions", "key", "table", *counts], rows)


def _misses(runs: list[Record]) -> str:
    fields = ("dimensions", "trials", "by_cell", "by_lanes")
    rows = ([METRICS[run["metric"]], *(run[field] for field in fields)] for run in runs)
    return _table(["metric", "dimensions", "trials", "shared a cell", "passed by lanes"], rows)


def _lower_bound(runs: list[Record]) -> str:
    rows = (
        [
            *(run["rows"], run["trials"], _size(run["sketch_bytes"])),
            *(run["sketch"][count] for count in ("right", "refused", "wrong")),
            run["live_exact"],
            f"{_size(min(run['live_bytes']))} to {_size(max(run['live_bytes']))}",
        ]
        for run in runs
    )
    head = ["rows", "trials", "sketch", "right", "refused", "wrong", "live: exact", "live: bytes"]
    return _table(head, rows)


def _theorems(results: Results) -> str:
    def at_tolerance(family: str) -> str:
        rates = [run["rate"] for run in results["collisions"] if run["family"] == family]
        return f"{rates[-1]:.1e}" if rates[-1] else "none"

    def fullest(table: str) -> str:
        runs = [run for run in results["load"] if run["table"] == table]
        return f"{max(run['load'] for run in runs if run['rate'] >= 0.99):.2f}"

    def median_ratio(metrics: set[str]) -> str:
        runs = [run for run in results["earth_movers"] if run["sweep"] != "hard"]
        return f"{median(ratio(run) for run in runs if run['metric'] in metrics):.2f}"

    def of_copy(metric: str, gap: int) -> str:
        runs = [run for run in results["gap"] if run["sweep"] == "gap"]
        runs = [run for run in runs if (run["metric"], run["gap"]) == (metric, gap)]
        share = median(run["live"]["bytes"] / run["copy_bytes"] for run in runs)
        return f"{share:.1%} of a copy at tolerance / drift = {gap}"

    def one_sided_share() -> str:
        runs = [run for run in results["splits"] if (run["metric"], run["dimensions"]) == ("L2", 2)]
        sizes = grouped(runs, lambda run: run["one_sided"])
        ours, general = (median(run["bytes"] for run in sizes[side]) for side in (True, False))
        return f"{ours / general:.0%} of the general hash's bytes in 2 dimensions"

    refusing = [run["rows"] for run in results["lower_bound"] if not run["sketch"]["right"]]
    collide = "of the pairs at the tolerance collide"
    rows = [
        ("Lemma 2.3: bit sampling", "lsh/sampling.rs", f"{at_tolerance('bit sampling')} {collide}"),
        ("Lemma 2.4: the ℓ1 grid", "lsh/grid.rs", f"{at_tolerance('shifted grid')} {collide}"),
        (
            "Lemma 2.5: Gaussian lines",
            "lsh/projection.rs",
            f"{at_tolerance('Gaussian lanes')} {collide}",
        ),
        (
            "Theorem 2.6: an IBLT peels below a constant load",
            "iblt.rs",
            f"99% peel at {fullest('names, 2,000 buckets, peeled')} ids a bucket",
        ),
        (
            "Theorem 3.4: EMD within O(log n) of EMD_k",
            "sketch/emd.rs",
            f"median ratio {median_ratio({'L1'})} under ℓ1",
        ),
        (
            "Corollary 3.5: the same for Hamming",
            "sketch/emd.rs",
            f"median ratio {median_ratio({'Hamming'})}",
        ),
        (
            "Corollary 3.6: the same for ℓ2",
            "sketch/emd.rs",
            f"median ratio {median_ratio({'L2'})}",
        ),
        ("Theorem 4.2: the gap guarantee", "live/gap.rs", f"under ℓ2, {of_copy('L2', 4)}"),
        ("Corollary 4.3: long bit strings", "live/gap.rs", of_copy("Hamming", 256)),
        (
            "Corollary 4.4: ℓ1 with a constant gap",
            "summary/stable.rs",
            f"{of_copy('L1', 4)}; {of_copy('L1', 64)}",
        ),
        ("Theorem 4.5: few dimensions", "lsh/grid.rs", one_sided_share()),
        (
            "Theorem 4.6: no small one-round protocol",
            "sketch/recover/mod.rs",
            f"every sketch of the hard instance is refused from {min(refusing):,} rows",
        ),
    ]
    linked = ([name, f"[`{file}`](../crates/core/src/{file})", fact] for name, file, fact in rows)
    return _table(["in the paper", "code", "measured"], linked)
