"""The sections that measure a live run in stock SQL."""

from dataclasses import replace

from bench.speed.job import Job
from bench.speed.ours import Diff
from bench.speed.peers import Comparator, Floor, Join, Reladiff
from bench.speed.section import Section, Target, time_ratio, times_as_fast
from bench.speed.tables import Table, Wide

_MAX_MEMORY_MB = 64


def sections(small: Table, large: Table) -> dict[str, Section]:
    """The wide table has the rows of `small`, and every other those of `large`."""
    keyed = Diff(large, protocol="stock")
    keyless = replace(keyed, keyed=False)
    # The tools that know no drift are at their fastest on exact copies.
    exact = replace(large, drift="base")
    others = Join(large), Reladiff(exact), Comparator(replace(exact, type="real[]"))
    lead = "times as fast as the fastest of the join, pg_comparator and reladiff"
    return {
        "stock-keyed": Section(
            [
                _against_the_floor(keyed, 10, 4),
                Target(
                    f"{_name(keyed)}: round trips", (keyed,), lambda r: r.answer.round_trips, 12
                ),
                Target(
                    f"{_name(keyed)}: bytes, × the missing and changed rows",
                    (keyed,),
                    lambda run: run.socket_bytes / large.differing_bytes,
                    3,
                    2,
                ),
            ]
        ),
        "stock-drift": Section(
            [
                _bytes_a_row(replace(keyed, table=replace(large, drift="fp16")), 4),
                _bytes_a_row(replace(keyed, table=replace(large, drift="int8")), 60),
            ]
        ),
        "stock-keyless": Section([_bytes_a_row(keyless, 60)]),
        "stock-wide": Section([_against_the_floor(replace(keyed, table=Wide(small.rows)), 3)]),
        "stock-memory": Section([_memory(keyed), _memory(keyless)]),
        "stock-peers": Section(
            # Its aim is what a native run must reach.
            [Target(f"{_name(keyed)}: {lead}", (keyed, *others), times_as_fast, 8, 15)]
        ),
    }


def _name(job: Job) -> str:
    return f"{job.label}, {job.table.rows:,} × {job.table.contents}, {job.table.drift}"


def _against_the_floor(job: Diff, must: float, aim: float | None = None) -> Target:
    return Target(f"{_name(job)}: × the floor", (job, Floor(job.table)), time_ratio, must, aim)


def _bytes_a_row(job: Diff, must: float) -> Target:
    what, table = f"{_name(job)}: bytes a row besides the missing and changed rows", job.table
    return Target(
        what, (job,), lambda run: (run.socket_bytes - table.differing_bytes) / table.rows, must
    )


def _memory(job: Diff) -> Target:
    job = replace(job, max_memory=f"{_MAX_MEMORY_MB}MB")
    what = f"{_name(job)}: local memory, × the setting"
    return Target(what, (job,), lambda run: run.local_memory / (_MAX_MEMORY_MB << 20), 1)
