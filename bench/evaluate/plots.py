"""The pictures of docs/evaluation.md."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from bench.evaluate import bounds
from bench.evaluate.experiments import METRICS, Record, Results, grouped, ratio, title
from bench.evaluate.report import METHODS

BLUE, GREY, ORANGE, GREEN, PURPLE = "#1b6ca8", "#80868b", "#d1603d", "#3a9367", "#8e5ea2"
_COLOURS = (BLUE, GREY, ORANGE, PURPLE, GREEN, "#c9a227")
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")

Panels = list[list[Axes]]


def draw(results: Results, directory: Path) -> None:
    pictures = {
        "hashes": (_hashes, 1, 4),
        "emd": (_our_ratios, 1, 3),
        "emd-baselines": (_baselines, 3, 6),
        "riblt": (_riblt, 1, 3),
        "gap": (_gap, 4, 3),
        "one-sided": (_one_sided, 1, 2),
    }
    for name, (fill, rows, columns) in pictures.items():
        size = (min(4.2 * columns, 16), 2.5 * rows + 1.2)
        figure = Figure(figsize=size, layout="constrained")
        panels = figure.subplots(rows, columns, squeeze=False).tolist()
        fill(results, panels)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(directory / f"evaluation-{name}.png", dpi=100)


def _line(
    axes: Axes, runs: Iterable[Record], x: str, y: Callable[[Record], float], label: str, index: int
) -> None:
    """Plots the median of `y` at each value of the field `x`."""
    points = sorted(grouped(runs, lambda run: run[x]).items())
    medians = [median(map(y, group)) for _, group in points]
    xs, order = [at for at, _ in points], 3 if index == 0 else 2
    axes.plot(xs, medians, "o-", markersize=3, label=label, color=_COLOURS[index], zorder=order)


def _log_x(axes: Axes, runs: list[Record], x: str, label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    values = sorted({run[x] for run in runs})
    room = (values[-1] / values[0]) ** 0.1
    crowded = {value for value, following in pairwise(values) if following < value * room}
    axes.set_xticks([value for value in values if value not in crowded])
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="x", which="minor", length=0)


def _legend(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    axes.figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False)


def _hashes(results: Results, panels: Panels) -> None:
    families = grouped(results["collisions"], lambda run: run["family"])
    for axes, (family, runs) in zip(panels[0], families.items(), strict=True):
        xs = [step / 200 for step in range(201)]
        lower, upper = zip(*(bounds.collision(runs[0] | {"distance": x}) for x in xs), strict=True)
        axes.fill_between(xs, lower, upper, color=GREY, alpha=0.25, label="the paper's bounds")
        seen = [run for run in runs if run["rate"] > 0]
        _line(axes, seen, "distance", lambda run: run["rate"], "measured", 0)
        axes.set(yscale="log", ylim=(1e-5, 1.5), xlabel="distance / tolerance")
        axes.set_title(f"{family}, {runs[0]['dimensions']} dimensions")
    panels[0][0].set_ylabel("chance of sharing a cell")
    _legend(panels[0][0])


def _sweeps(results: Results) -> Iterable[tuple[str, dict[str, list[Record]]]]:
    for sweep in "rows", "k", "dimensions":
        yield sweep, grouped((r for r in results["earth_movers"] if r["sweep"] == sweep), title)


def _our_ratios(results: Results, panels: Panels) -> None:
    for axes, (sweep, sets) in zip(panels[0], _sweeps(results), strict=True):
        for index, (name, runs) in enumerate(sets.items()):
            _line(axes, runs, sweep, ratio, name, index)
        _log_x(axes, [run for runs in sets.values() for run in runs], sweep, sweep)
        axes.set_ylim(1, 1.5)
    panels[0][0].set_ylabel("EMD after repair / EMD$_k$")
    _legend(panels[0][0])


def _baselines(results: Results, panels: Panels) -> None:
    for row, (sweep, sets) in zip(panels, _sweeps(results), strict=True):
        for axes, (name, runs) in zip(row, sets.items(), strict=False):
            for index, method in enumerate(METHODS):
                if method in runs[0]["methods"]:
                    _line(axes, runs, sweep, partial(ratio, method=method), method, index)
            _log_x(axes, runs, sweep, sweep)
            axes.set_title(name, fontsize=10)
            if runs[0]["metric"] == "Hamming":
                axes.set_ylim(bottom=-0.1)
            else:
                axes.set_yscale("log")
        for axes in row[len(sets) :]:
            axes.remove()
        row[0].set_ylabel("EMD after repair / EMD$_k$")
    _legend(panels[0][0])


def _riblt(results: Results, panels: Panels) -> None:
    parts, whole, errors = panels[0]
    for index, (table, runs) in enumerate(grouped(results["load"], lambda r: r["table"]).items()):
        axes = whole if table.startswith("sketch") else parts
        _line(axes, runs, "load", lambda run: run["rate"], table, index)
    parts.set(xlabel="ids a bucket", ylabel="share that decode")
    whole.set(xlabel="missing rows / capacity of 100", ylabel="share that decode")
    methods = grouped(results["spread"], lambda run: run["method"])
    for index, method in (2, "peeling"), (0, "least squares"):
        _line(errors, methods[method], "buckets", lambda run: run["mean"], f"{method}, mean", index)
        _line(errors, methods[method], "buckets", lambda run: run["max"], f"{method}, max", index)
        errors.lines[-1].set_linestyle(":")
    _log_x(errors, results["spread"], "buckets", "buckets, for 100 values beside 30,000 rows")
    errors.set(ylabel="error / drift", yscale="log")
    errors.yaxis.set_major_formatter(_PLAIN)
    for axes in panels[0]:
        axes.legend(fontsize=8, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _gap(results: Results, panels: Panels) -> None:
    labels = {"gap": "tolerance / drift", "rows": "rows", "differences": "differences a side"}
    for column, (sweep, label) in enumerate(labels.items()):
        swept = [run for run in results["gap"] if run["sweep"] == sweep]
        trips = panels[-1][column]
        for index, (name, runs) in enumerate(grouped(swept, title).items()):
            axes = panels[index][column]
            _line(axes, runs, sweep, lambda run: run["live"]["bytes"] / 1e3, "live run", 0)
            _line(axes, runs, sweep, lambda run: run["paper"]["bytes"] / 1e3, "four rounds", 2)
            _line(axes, runs, sweep, lambda run: run["copy_bytes"] / 1e3, "full copy", 1)
            _log_x(axes, runs, sweep, label)
            axes.set(yscale="log", ylabel="KB", title=name)
            axes.yaxis.set_major_formatter(_PLAIN)
            axes.yaxis.set_minor_formatter(NullFormatter())
            metric = METRICS[runs[0]["metric"]]
            _line(trips, runs, sweep, lambda run: run["live"]["round_trips"], metric, 3 + index)
        _line(trips, swept, sweep, lambda run: run["paper"]["round_trips"], "four rounds", 2)
        _log_x(trips, swept, sweep, label)
        trips.set(ylabel="round trips", ylim=(0, 10))
    panels[-1][0].legend(fontsize=8, frameon=False, ncols=2, loc="upper left")
    _legend(panels[0][0])


def _one_sided(results: Results, panels: Panels) -> None:
    metrics = grouped(results["splits"], lambda run: METRICS[run["metric"]])
    for axes, (metric, runs) in zip(panels[0], metrics.items(), strict=True):
        for one_sided, family in grouped(runs, lambda run: run["one_sided"]).items():
            label, index = ("one-sided grid", 0) if one_sided else ("general hash", 2)
            _line(axes, family, "dimensions", lambda run: run["bytes"], label, index)
        _log_x(axes, runs, "dimensions", "dimensions")
        axes.set(yscale="log", ylabel="bytes to reconcile the cells", title=metric)
    _legend(panels[0][0])
