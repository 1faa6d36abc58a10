"""The tables of docs/performance.md: the seconds, bytes and memory that a user decides by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bench.speed import report, shards
from bench.speed.client import ClientDiff
from bench.speed.job import Job
from bench.speed.measure import Measurement, Results, Workers
from bench.speed.ours import Decode, Diff, Sketch, Sync
from bench.speed.peers import Comparator, Copy, Floor, Join, Reladiff
from bench.speed.section import Section, ratio_in_turns
from bench.speed.tables import Table
from bench.speed.tracking import BulkInsert, Track, TrackedDiff, Updates
from harness.datasets import Drift

_DRIFTS: tuple[Drift, ...] = ("rerun", "fp16", "int8")


@dataclass(frozen=True)
class Line:
    """`cells` takes the measurement of each of `jobs`."""

    what: str
    jobs: Sequence[Job]
    cells: Callable[..., list[str]]


@dataclass(frozen=True)
class Figures:
    columns: Sequence[str]
    lines: list[Line]

    @property
    def section(self) -> Section:
        return Section([], [job for line in self.lines for job in line.jobs])

    def table(self, results: Results, workers: Workers) -> str:
        """In Markdown, without the lines whose jobs have not all run."""
        lines = [it for it in self.lines if all((job, workers) in results for job in it.jobs)]
        rows = [[it.what, *it.cells(*(results[job, workers] for job in it.jobs))] for it in lines]
        return report.table(self.columns, rows)


def tables(small: Table, large: Table) -> dict[str, Figures]:
    """By the names of their places in the page."""
    return {
        "beside-others": _beside_others(small),
        "long-table": _long_table(large),
        "under-drift": _under_drift(small),
        "upkeep": _upkeep(small, large),
        "on-shards": _on_shards(large),
    }


def _time(run: Measurement) -> str:
    return f"{float(f'{run.seconds:.2g}'):g} s"


def _size(size: float) -> str:
    scale, unit = next(
        it for it in ((1e9, "GB"), (1e6, "MB"), (1e3, "KB"), (0, "")) if size >= it[0]
    )
    return f"{size / scale:.3g} {unit}" if scale else f"{size:.0f} bytes"


def _beside_others(table: Table) -> Figures:
    def cells(run: Measurement) -> list[str]:
        return [_time(run), _size(run.socket_bytes), f"{run.answer.rows:,}"]

    array = replace(table, type="real[]")
    jobs: dict[str, Job] = {
        "`diff`": Diff(table),
        "`diff` with a stock peer": Diff(table, protocol="stock"),
        "the client's `diff`": ClientDiff(table),
        "`sketch_table`": Sketch(table),
        "a join over postgres_fdw": Join(table),
        "pg_comparator": Comparator(array),
        "reladiff": Reladiff(table),
        "`diff` of copies with no drift": Diff(replace(table, drift="base")),
        "pg_comparator on those": Comparator(replace(array, drift="base")),
        "reladiff on those": Reladiff(replace(table, drift="base")),
        "binary COPY into an empty table": Copy(table),
        "`sync` into an empty table": Sync(table),
    }
    lines = [Line(what, [job], cells) for what, job in jobs.items()]
    return Figures(["method", "time", "bytes", "rows reported or copied"], lines)


def _long_table(table: Table) -> Figures:
    def cells(run: Measurement) -> list[str]:
        memory = run.answer.memory or max(run.local_memory, run.remote_memory)
        return [_time(run), _size(run.socket_bytes), _size(memory)]

    def on_one_side(run: Measurement) -> list[str]:
        return [_time(run), "", cells(run)[-1]]

    return Figures(
        ["method", "time", "bytes", "memory"],
        [
            Line("the floor on one server", [Floor(table)], on_one_side),
            Line("the floor on both at once", [Floor(table, both=True)], on_one_side),
            Line("`diff`", [Diff(table)], cells),
            Line("`diff` without a key", [Diff(table, keyed=False)], cells),
            Line("`diff` of tracked tables", [TrackedDiff(table)], cells),
            Line("`diff` with a stock peer", [Diff(table, protocol="stock")], cells),
            Line("the client's `diff`", [ClientDiff(table)], cells),
            Line("`sketch_table`", [Sketch(table)], cells),
            Line("`decode`", [Decode(table)], on_one_side),
        ],
    )


def _under_drift(table: Table) -> Figures:
    def cells(*runs: Measurement) -> list[str]:
        return [f"{_time(run)}, {_size(run.socket_bytes)}" for run in runs]

    jobs: dict[str, Job] = {
        "with a key": Diff(table),
        "without a key": Diff(table, keyed=False),
        "tracked": TrackedDiff(table),
        "a stock peer, with a key": Diff(table, protocol="stock"),
        "a stock peer, without": Diff(table, keyed=False, protocol="stock"),
    }
    lines = [
        Line(what, [replace(job, table=replace(table, drift=drift)) for drift in _DRIFTS], cells)
        for what, job in jobs.items()
    ]
    return Figures(["`diff`", *(f"`{drift}`" for drift in _DRIFTS)], lines)


def _upkeep(small: Table, large: Table) -> Figures:
    def slowing(what: str, job: BulkInsert | Updates) -> Line:
        return Line(
            what,
            [job, job.rival],
            lambda *runs: [f"{ratio_in_turns(*runs):.2f} times as long as untracked"],
        )

    def buffers(table: Table) -> Line:
        what = f"buffers that the local side of a `diff` reads, of {table.rows:,} rows"
        return Line(what, [TrackedDiff(table)], lambda run: [f"{run.answer.buffers:,}"])

    build = [Track(large)]
    return Figures(
        ["what", "cost"],
        [
            Line(f"`track` of {large.rows:,} rows", build, lambda run: [_time(run)]),
            Line("its storage, with a `bigint` key", build, lambda run: [_size(run.answer.stored)]),
            slowing(f"a bulk insert of {small.rows:,} rows", BulkInsert(small)),
            slowing("single-row updates from 8 clients", Updates(small)),
            buffers(small),
            buffers(large),
        ],
    )


def _on_shards(table: Table) -> Figures:
    def cells(*runs: Measurement) -> list[str]:
        return [_size(run.answer.shard_bytes) for run in runs]

    lines = [
        Line(kind.kind, [kind(table, call) for call in shards.CALLS], cells)
        for kind in shards.kinds().values()
    ]
    return Figures(["shards", *(f"`{call}`" for call in shards.CALLS)], lines)
