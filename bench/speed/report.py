"""The results as Markdown."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import psutil

from bench.speed.job import Measured
from bench.speed.measure import Measurement, Results, Workers
from bench.speed.section import Target

MISSED = "**missed**"

MEASUREMENT_COLUMNS = (
    *("job", "table", "workers", "rows reported", "socket bytes", "seconds", "runs"),
    *("local MB", "remote MB"),
)


def line(entries: Iterable[str]) -> str:
    return f"| {' | '.join(entries)} |"


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(map(line, [columns, ["---"] * len(columns), *rows]))


def describe(job: Measured) -> str:
    shape = job.table
    return f"{shape.rows:,} × {shape.contents}, {shape.drift}, {shape.differences:,} differ"


def measurement_row(job: Measured, workers: Workers, run: Measurement) -> list[str]:
    reported = f"{run.answer.rows:,}" + ("" if run.answer.right else " (wrong)")
    memory = [f"{size / 1e6:.0f}" for size in (run.local_memory, run.remote_memory)]
    figures = [f"{run.socket_bytes:,}", f"{run.seconds:.3f}", str(len(run.times)), *memory]
    return [job.label, describe(job), workers, reported, *figures]


def target_table(targets: list[Target], modes: list[Workers], results: Results) -> str:
    """A row for each target that has all of its measurements in some mode."""
    rows = []
    for target in targets:
        verdicts = [_verdict(target, workers, results) for workers in modes]
        limits = ["" if limit is None else f"{limit:g}" for limit in (target.must, target.aim)]
        if any(verdicts):
            rows.append([target.what, *limits, *verdicts])
    return table(["what", "must reach", "aim", *(f"{mode} workers" for mode in modes)], rows)


def provenance(command: str) -> str:
    return f"Measured by `{command}` on {_hardware()}."


def page(prose: str, name: str, figures: str) -> str:
    """The page with new figures between the comments `<!-- NAME -->` and `<!-- end -->`."""
    between = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    return re.sub(between, lambda _: f"{figures}\n", prose, count=1, flags=re.DOTALL)


def _verdict(target: Target, workers: Workers, results: Results) -> str:
    if any((job, workers) not in results for job in target.jobs):
        return ""
    value = target.figure(*(results[job, workers] for job in target.jobs))
    if target.must is None:
        return f"{value:.2f}"
    if target.aim is not None and target.meets(target.aim, value):
        return f"{value:.2f} aim reached"
    return f"{value:.2f} {'reached' if target.meets(target.must, value) else MISSED}"


def _hardware() -> str:
    model = re.search(r"^model name\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    processor = model[1] if model else platform.machine()
    memory = psutil.virtual_memory().total / 2**30
    return f"{processor}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB"
