"""The picture of docs/how-it-works.md: cells, and the steps of the two modes."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.evaluate.plots import BLUE, GREY, ORANGE

# Each step is its side (0 remote, 1 local, or a message from one to the other) and its text.
Step = tuple[int | tuple[int, int], str]

_SKETCH: list[Step] = [
    (0, "add each row's id\nand vector into sums"),
    ((0, 1), "the sketch"),
    (1, "subtract own rows:\ntwins cancel"),
    (1, "peel the ids,\nsolve for the vectors"),
    (1, "prove the answer,\nor refuse"),
]
_LIVE: list[Step] = [
    ((0, 1), "a summary of the table"),
    ((1, 0), "what to look into"),
    ((0, 1), "finer summaries,\nover a few rounds"),
    ((0, 1), "the suspect rows, whole"),
    (1, "decide by\ntrue distance"),
]


def draw(path: Path) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    cells, sketch, live = figure.subplots(1, 3)
    _cells(cells)
    _steps(sketch, "A sketch: one message", _SKETCH)
    _steps(live, "A live run: a conversation", _LIVE)
    figure.savefig(path, dpi=110)


def _cells(axes: Axes) -> None:
    remote = [(0.45, 3.5), (2.4, 3.35), (1.95, 2.4), (0.5, 1.45), (3.5, 1.5), (2.4, 0.6)]
    local = [(0.55, 3.58), (2.5, 3.28), (2.06, 2.44), (0.58, 1.36), (1.5, 0.5), (2.52, 0.64)]
    axes.scatter(*zip(*remote, strict=True), color=BLUE, label="remote", zorder=2)
    axes.scatter(*zip(*local, strict=True), color=ORANGE, marker="x", label="local", zorder=2)
    notes = {
        (0.5, 3.12): "twins",
        (2.0, 2.1): "twins, split by drift",
        (3.5, 1.15): "missing",
        (1.5, 0.15): "extra",
    }
    for (x, y), note in notes.items():
        axes.text(x, y, note, ha="center", bbox={"color": "white", "pad": 1})
    axes.set(xlim=(0, 4), ylim=(0, 4), xticks=range(5), yticks=range(5), aspect="equal")
    axes.set_title("A row is named by its cell")
    axes.tick_params(length=0, labelbottom=False, labelleft=False)
    axes.grid(color=GREY, alpha=0.5)
    axes.legend(loc="upper right", framealpha=1, handletextpad=0)


def _steps(axes: Axes, title: str, steps: list[Step]) -> None:
    axes.set(xlim=(-0.45, 1.45), ylim=(len(steps) - 0.4, -1.1), title=title)
    axes.set_axis_off()
    colours = BLUE, ORANGE
    for x, name in enumerate(["remote", "local"]):
        axes.text(x, -0.75, name, ha="center", color=colours[x], weight="bold")
        axes.plot([x, x], [-0.6, len(steps)], color=colours[x], linewidth=1, zorder=0)
    for y, (side, text) in enumerate(steps):
        if isinstance(side, int):
            box = {"boxstyle": "round", "facecolor": "white", "edgecolor": colours[side]}
            axes.text(side, y, text, ha="center", va="center", bbox=box)
        else:
            axes.annotate("", (side[1], y), (side[0], y), arrowprops={"arrowstyle": "-|>"})
            axes.text(0.5, y - 0.12, text, ha="center", fontsize=9)
