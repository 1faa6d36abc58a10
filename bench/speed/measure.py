"""Runs jobs on a pair of servers and measures them."""

import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import psycopg

from bench.speed.job import Answer, Job, Link, Rows
from bench.speed.memory import PeakMemory
from harness.proxy import Proxy
from harness.servers import SUPERUSER, Server

Workers = Literal["0", "default"]
"""A value for max_parallel_workers_per_gather."""

# Quick loading, and nothing in the background. All that bears on a scan keeps its default.
_SETTINGS = {"wal_level": "minimal", "max_wal_senders": "0", "autovacuum": "off"}
# A job is timed no more once its runs have taken this many seconds.
_PATIENCE = 10


class JobError(Exception):
    """A job raised an error, or gave a wrong answer where it claims to give the right one."""


@dataclass(frozen=True)
class Measurement:
    """`seconds` is the median of `runs` runs; the bytes crossed the remote server's socket."""

    answer: Answer
    seconds: float
    runs: int
    socket_bytes: int
    local_memory: int
    remote_memory: int


Results = dict[tuple[Job, Workers], Measurement]


class Bench:
    """Starts servers and loads tables as jobs ask for them, and stops the servers with `stack`."""

    def __init__(
        self, stack: ExitStack, runs: int, settings: dict[str, str], kept: Path | None
    ) -> None:
        self._stack = stack
        self._runs = runs
        self._settings = _SETTINGS | settings
        self._kept = kept
        self._servers: dict[tuple[str, int], Server] = {}

    def measure(self, job: Job, workers: Workers) -> Measurement:
        """Runs the job once to count bytes and memory, which warms it, then unwatched for time."""
        local, remote = self._server("local", job.major), self._server("remote", job.major)
        try:
            for server, table in (local, job.table), (remote, job.table.remote):
                with server.connect() as connection:
                    for extension in job.extensions:
                        connection.execute(f"CREATE EXTENSION IF NOT EXISTS {extension}")
                    table.load(connection)
                    connection.execute(
                        f"ALTER ROLE {SUPERUSER} SET max_parallel_workers_per_gather = {workers}"
                    )
                    connection.execute("CHECKPOINT")
            return self._measure(job, local, remote)
        except (psycopg.Error, RuntimeError) as error:
            raise JobError(str(error)) from error

    def _measure(self, job: Job, local: Server, remote: Server) -> Measurement:
        with Proxy(remote.port) as proxy, _link(local, remote, proxy.port) as link:
            job.prepare(link)
            proxy.reset()
            with PeakMemory(link.local) as ours, PeakMemory(link.remote) as theirs:
                found = job.run(link)
            socket_bytes = proxy.total
            answer = _checked(job, link, found)
        times: list[float] = []
        with _link(local, remote, remote.port) as link:
            while len(times) < self._runs and sum(times) < _PATIENCE:
                job.prepare(link)
                start = time.perf_counter()
                found = job.run(link)
                times.append(time.perf_counter() - start)
                _checked(job, link, found)
        seconds = statistics.median(times)
        return Measurement(answer, seconds, len(times), socket_bytes, ours.peak, theirs.peak)

    def _server(self, side: str, major: int) -> Server:
        if (side, major) not in self._servers:
            directory = self._kept and self._kept / f"{side}{major}"
            server = self._stack.enter_context(Server(major, self._settings, directory))
            with server.connect() as connection:
                # A kept server may hold the SQL objects of another build.
                connection.execute("DROP EXTENSION IF EXISTS robust_recon CASCADE")
            self._servers[side, major] = server
        return self._servers[side, major]


@contextmanager
def _link(local: Server, remote: Server, port: int) -> Iterator[Link]:
    peer = remote.conninfo(port=port)
    with local.connect() as ours, psycopg.connect(peer, autocommit=True) as theirs:
        yield Link(local, remote, port, ours, theirs)


def _checked(job: Job, link: Link, found: Rows) -> Answer:
    answer = job.check(link, found)
    if not answer.right and (job.tolerates_drift or job.table.drift == "base"):
        raise JobError(f"its {answer.rows} rows are not the right ones")
    return answer
