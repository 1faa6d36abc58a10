"""The results as a picture: time and bytes of each way to compare one drifted table."""

from pathlib import Path

from matplotlib.figure import Figure

from bench.speed.client import ClientDiff
from bench.speed.job import Job
from bench.speed.measure import Results, Workers
from bench.speed.peers import Floor
from bench.speed.tables import Table
from bench.speed.tracking import BulkInsert, Updates

_OURS, _OTHERS, _WRONG = "#1b6ca8", "#9aa0a6", "#d1603d"


def draw(results: Results, table: Table, workers: Workers, path: Path) -> None:
    """Plots the jobs that ran on `table`, or on its like in `real[]` where they had to."""
    runs = {
        job: run
        for (job, mode), run in results.items()
        if mode == workers
        and isinstance(job, Job)
        and not isinstance(job, BulkInsert | Updates)
        and (job.table.rows, job.table.drift) == (table.rows, table.drift)
        and job.table.differences == table.differences
        and (job.table.contents == table.contents or job.major != 18)
    }
    jobs = sorted(runs, key=lambda job: runs[job].seconds, reverse=True)
    labels, colours = [], []
    for job in jobs:
        answer = runs[job].answer
        labels.append(job.label + ("" if answer.right else f" (reports {answer.rows:,} rows)"))
        is_ours = "robust_recon" in job.extensions or isinstance(job, ClientDiff)
        colour = _OURS if is_ours else _OTHERS
        colours.append(colour if answer.right else _WRONG)

    figure = Figure(figsize=(10, 1.4 + 0.32 * len(jobs)), layout="constrained")
    figure.suptitle(
        f"{table.rows:,} drifted embeddings, of which {table.differences} really differ"
        f" ({workers} parallel workers)"
    )
    time, traffic = figure.subplots(1, 2, sharey=True)
    seconds = [runs[job].seconds for job in jobs]
    megabytes = [0 if isinstance(job, Floor) else runs[job].socket_bytes / 1e6 for job in jobs]
    for axes, values, unit in (time, seconds, "seconds"), (traffic, megabytes, "MB on the socket"):
        bars = axes.barh(labels, values, color=colours, log=any(values))
        axes.bar_label(bars, [f"{value:.3g}" if value else "" for value in values], padding=3)
        axes.margins(x=0.15)
        axes.set_xlabel(unit)
        axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
