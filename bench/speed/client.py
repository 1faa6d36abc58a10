"""The client's jobs, and the sections that measure them."""

import re
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bench.speed.job import Answer, Job, Link, Rows, Transfer
from bench.speed.peers import Comparator, Copy, Floor, Join, Reladiff
from bench.speed.section import Section, Target, time_ratio, times_as_fast
from bench.speed.tables import Table
from harness import client

_MOST_MEGABYTES = 200


def _run(link: Link, command: str, table: Table, name: str, *options: str) -> Rows:
    """One row: the records that the run printed, and the most memory that it held."""
    process = client.start(
        *(command, link.peer, link.local_server.conninfo(), name, "--format=json", *options),
        *(f"--source-table={table.remote.name}", f"--tolerance={table.tolerance}"),
    )
    ended, peaks = threading.Event(), [0]

    # What the kernel reports at the end counts this process's memory, from before the exec.
    def watch() -> None:
        with suppress(OSError):
            while not ended.wait(0.02):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks.extend(int(size) << 10 for size in re.findall(r"VmHWM:\s+(\d+)", status))

    threading.Thread(target=watch, daemon=True).start()
    try:
        return [(client.Answer.of(process).records(), max(peaks))]
    finally:
        ended.set()


@dataclass(frozen=True)
class ClientDiff(Job):
    keyed: bool = True

    @property
    def label(self) -> str:
        return f"robust-recon diff, {'keyed' if self.keyed else 'keyless'}"

    def run(self, link: Link) -> Rows:
        return _run(link, "diff", self.table, self.table.name, *self._keyless)

    def check(self, link: Link, found: Rows) -> Answer:
        [(records, memory)] = found
        # Keyless, `id` is compared as any column is, so a changed row is missing and extra.
        planted = self.table.planted()
        kinds = {"changed": ["changed"] if self.keyed else ["missing", "extra"]}
        expected = [
            (kind, int(id))
            for its, ids in planted.items()
            for kind in kinds.get(its, [its])
            for id in ids
        ]
        reported = [(record["kind"], record["data"]["id"]) for record in records]
        return Answer(len(reported), sorted(reported) == sorted(expected), memory=memory)

    @property
    def _keyless(self) -> list[str]:
        return [] if self.keyed else ["--key="]


@dataclass(frozen=True)
class ClientDryRun(Job):
    """Only a repair has a report, which counts the round trips."""

    @property
    def label(self) -> str:
        return "robust-recon sync --dry-run"

    def run(self, link: Link) -> Rows:
        return _run(link, "sync", self.table, self.table.name, "--dry-run")

    def check(self, link: Link, found: Rows) -> Answer:
        [([report], memory)] = found
        planted = {kind: len(ids) for kind, ids in self.table.planted().items()}
        counts = {kind: report[kind] for kind in planted}
        round_trips = report["details"]["source"]["round_trips"]
        return Answer(sum(counts.values()), counts == planted, round_trips, memory)


@dataclass(frozen=True)
class ClientFill(Transfer):
    @property
    def label(self) -> str:
        return "robust-recon sync into an empty table"

    def run(self, link: Link) -> Rows:
        return _run(link, "sync", self.table, "inbox")

    def check(self, link: Link, found: Rows) -> Answer:
        return replace(super().check(link, found), memory=found[0][1])


def sections(large: Table) -> dict[str, Section]:
    """Bytes and round trips are those of the source."""
    keyed, keyless = ClientDiff(large), ClientDiff(large, keyed=False)
    fill, copy = ClientFill(large), Copy(large)
    exact = replace(large, drift="base")
    others = Join(large), Reladiff(exact), Comparator(replace(exact, type="real[]"))

    def named(job: Job, what: str) -> str:
        return f"{job.label}, {job.table.rows:,} rows, {job.table.drift}: {what}"

    def memory(job: Job) -> Target:
        return Target(named(job, "MB"), (job,), lambda r: r.answer.memory / 1e6, _MOST_MEGABYTES)

    def bytes_a_row(job: Job, must: float) -> Target:
        what, needed = "bytes a row besides the missing and changed rows", job.table.differing_bytes
        return Target(
            named(job, what), (job,), lambda r: (r.socket_bytes - needed) / large.rows, must
        )

    dry_run, needed = ClientDryRun(large), large.differing_bytes
    traffic = named(keyed, "bytes, × the missing and changed rows")
    lead = named(keyed, "times as fast as the fastest of the join, pg_comparator and reladiff")
    return {
        "client-keyed": Section(
            [
                Target(named(keyed, "× the floor"), (keyed, Floor(large)), time_ratio, 10, 4),
                Target(traffic, (keyed,), lambda run: run.socket_bytes / needed, 3, 2),
                Target(
                    named(dry_run, "round trips"), (dry_run,), lambda r: r.answer.round_trips, 12
                ),
                memory(keyed),
            ]
        ),
        "client-drift": Section(
            [
                bytes_a_row(ClientDiff(replace(large, drift="fp16")), 4),
                bytes_a_row(ClientDiff(replace(large, drift="int8")), 60),
            ]
        ),
        "client-keyless": Section([bytes_a_row(keyless, 60), memory(keyless)]),
        "client-fill": Section(
            [
                Target(named(fill, "× the time of binary COPY"), (fill, copy), time_ratio, 2, 1.2),
                Target(
                    named(fill, "× its bytes"),
                    (fill, copy),
                    lambda ours, theirs: ours.socket_bytes / theirs.socket_bytes,
                    1.1,
                ),
                memory(fill),
            ]
        ),
        "client-peers": Section([Target(lead, (keyed, *others), times_as_fast, 8, 15)]),
    }
