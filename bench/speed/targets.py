"""The jobs of each section of the benchmark, and the targets that their figures must meet."""

from dataclasses import replace

from bench.speed import client, cliffs, overview, shards, stock, tracking
from bench.speed.client import ClientDiff
from bench.speed.hybrid import Parts, Sparse
from bench.speed.job import RELEASE, Job, Turn, in_turns
from bench.speed.measure import Measurement
from bench.speed.ours import Decode, Diff, Sketch, Sync
from bench.speed.peers import Comparator, Copy, Floor, Join, Reladiff
from bench.speed.section import Section, Target, ratio_in_turns, time_ratio, times_as_fast
from bench.speed.tables import Table, Titled


def groups(rows: int) -> dict[str, dict[str, Section]]:
    """Every section, in groups, for tables of `rows` and ten times that."""
    small, large = Table(rows), Table(10 * rows)
    exact, array = replace(small, drift="base"), replace(small, type="real[]")
    few, many = (replace(small, differences=rows // share) for share in (100, 10))
    peers: list[Job] = [
        Join(small),
        Comparator(replace(array, drift="base")),
        Comparator(array),
        Reladiff(exact),
        Reladiff(exact, frugal=True),
        Reladiff(small),
    ]

    def resized(job: Job) -> Job:
        return replace(job, table=replace(job.table, rows=large.rows))

    def tenfold(job: Job, must: float = 13, aim: float = 10) -> Target:
        what = f"{job.label}, {job.table.drift}: ten times the rows, × the time"
        return Target(what, (resized(job), job), time_ratio, must, aim)

    def over_floor(job: Job, must: float, aim: float, both: bool = False) -> Target:
        rows = f"{job.table.rows:,} rows{' with titles, cached' * job.table.is_cached}"
        what = f"{job.label}, {rows}: × the floor{' on both servers' * both}"
        return Target(what, in_turns(job, Floor(job.table, both)), ratio_in_turns, must, aim)

    def scan(job: Job, must: float, aim: float, if_large: float | None = None) -> list[Target]:
        large_one = over_floor(resized(job), if_large or must, aim)
        return [over_floor(job, must, aim), large_one, tenfold(job)]

    def memory(job: Job) -> Target:
        what = f"{job.label}, {job.table.drift}: bytes of memory a row, larger side"
        return Target(what, (job,), lambda run: _memory(run) / job.table.rows, 100, 48)

    def as_array(job: Job) -> Target:
        what = f"{job.label}: real[], × the time of vector"
        return Target(what, in_turns(replace(job, table=array), job), ratio_in_turns, 1.3, 1)

    def as_released(job: Job) -> Target:
        what = f"{job.label}: × the time of {RELEASE}"
        turns = Turn(job, released=False), Turn(job, released=True)
        return Target(what, turns, ratio_in_turns, 1.05, 1)

    def traffic(table: Table, rows: str, must: float, aim: float) -> Target:
        needed = table.differing_bytes
        what = f"diff, keyed, {table.rows:,} {rows}: bytes, × the missing and changed rows"
        return Target(what, (Diff(table),), lambda run: run.socket_bytes / needed, must, aim)

    main_jobs = [job(small, keyed) for job in (Diff, Sketch, Decode) for keyed in (True, False)]
    sync = Target(
        f"sync of {rows:,} missing rows: × the time of binary COPY",
        (Sync(small), Copy(small)),
        time_ratio,
        2,
        1.2,
    )
    decoding = Target(
        f"decode of {many.differences:,} differences: × the time of {few.differences:,}",
        (Decode(many), Decode(few)),
        time_ratio,
        15,
        10,
    )
    lead = Target(
        "diff, keyed: times as fast as the fastest of the join, pg_comparator and reladiff",
        (Diff(small), *peers),
        times_as_fast,
        15,
        50,
    )
    against_copy = Target(
        "diff, keyed: times as fast as binary COPY", (Copy(small), Diff(small)), time_ratio
    )
    int8, stock_diff = replace(small, drift="int8"), Diff(small, protocol="stock")
    native = {
        "floor": Section([], [Floor(t, both) for t in (small, large) for both in (False, True)]),
        "sketch": Section([*scan(Sketch(small), 3, 1.5, 2.5), *scan(Decode(small), 3, 1.5, 2.5)]),
        "titled": Section([over_floor(Sketch(Titled(3 * rows)), 2.5, 1.5)]),
        "keyless-sketch": Section([tenfold(job(small, keyed=False)) for job in (Sketch, Decode)]),
        "keyed": Section(
            [
                *scan(Diff(small), 3, 1.5),
                over_floor(Diff(large), 2.2, 1.5, both=True),
                traffic(large, "rows", 1.7, 1.3),
                memory(Diff(large)),
            ]
        ),
        "parts": Section([traffic(Parts(20_000), "rows of three parts", 2.5, 1.5)]),
        "sparse": Section([traffic(Sparse(2000, differences=50), "sparse rows", 2, 1.5)]),
        "keyless": Section(
            [*scan(Diff(small, keyed=False), 5, 2), memory(Diff(large, keyed=False))]
        ),
        "int8": Section([tenfold(Diff(int8)), tenfold(Diff(int8, keyed=False), 20, 15)]),
        "array": Section([as_array(Sketch(small)), as_array(Diff(small))]),
        "slices": Section([], [Diff(large, max_memory="16MB")]),
        "sync": Section([sync]),
        "decode": Section([decoding]),
        "peers": Section([lead, against_copy], [Diff(exact), stock_diff, ClientDiff(small)]),
    }
    return {
        "native": native,
        "release": {"release": Section([as_released(job) for job in (*main_jobs, Sync(small))])},
        "tracking": tracking.sections(small, large),
        "shards": shards.sections(large),
        "cliffs": cliffs.sections(),
        "stock": stock.sections(small, large),
        "client": client.sections(large),
        "overview": {name: it.section for name, it in overview.tables(small, large).items()},
    }


def _memory(run: Measurement) -> int:
    return max(run.local_memory, run.remote_memory)
