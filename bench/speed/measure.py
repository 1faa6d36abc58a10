"""Runs jobs on a pair of servers and measures them."""

import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import psycopg

from bench.speed.job import RELEASE, Answer, Beside, Job, Link, Measured, Rows, Turn, in_turns
from bench.speed.memory import PeakMemory
from harness import cache
from harness.proxy import Proxy
from harness.servers import SUPERUSER, Server

Workers = Literal["0", "default"]
"""A value for max_parallel_workers_per_gather."""

# Quick loading, and nothing in the background. All that bears on a scan keeps its default.
_SETTINGS = {"wal_level": "minimal", "max_wal_senders": "0", "autovacuum": "off"}
# A scan keeps a table in these only if it is less than a quarter of them.
_CACHING = {"shared_buffers": "2500MB"}
# A job is timed no more once its runs have taken this many seconds.
_PATIENCE = 10
_TURNS_FACTOR = 3


class JobError(Exception):
    """A job raised an error, or gave a wrong answer where it claims to give the right one."""


@dataclass(frozen=True)
class Measurement:
    """The seconds of each timed run, and the bytes that crossed the remote server's socket."""

    answer: Answer
    times: list[float]
    socket_bytes: int
    local_memory: int
    remote_memory: int

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)


Results = dict[tuple[Measured, Workers], Measurement]


class Bench:
    """Starts servers and loads tables as jobs ask for them, and stops the servers with `stack`."""

    def __init__(
        self, stack: ExitStack, runs: int, settings: dict[str, str], kept: Path | None
    ) -> None:
        self._stack = stack
        self._runs = runs
        self._settings = _SETTINGS | settings
        self._kept = kept
        self._servers: dict[str, Server] = {}

    def measure(self, measured: Measured, workers: Workers) -> Results:
        """Runs a job once to count bytes and memory, which warms it, then unwatched for time.

        One that has a counterpart is timed in turns with it, so that a machine whose speed wanders
        slows both alike, and both are returned.
        """
        turns: dict[Measured, tuple[Job, str | None]]
        match measured:
            case Turn(job):
                turns = {Turn(job, False): (job, None), Turn(job, True): (job, RELEASE)}
            case Beside(job, other):
                turns = {one: (one.job, None) for one in in_turns(job, other)}
            case _:
                turns = {one: (one, None) for one in (measured, measured.rival) if one}
        try:
            runs = [(one, *self._loaded(one, workers, release)) for one, release in turns.values()]
            watched = [_watch(*run) for run in runs]
            timed = self._time(runs)
        except (psycopg.Error, RuntimeError) as error:
            raise JobError(str(error)) from error
        return {
            (name, workers): Measurement(answer, times, *sizes)
            for name, (answer, sizes), times in zip(turns, watched, timed, strict=True)
        }

    def _loaded(self, job: Job, workers: Workers, release: str | None) -> tuple[Server, Server]:
        local, remote = (self._server(side, job, release) for side in ("local", "remote"))
        for server, table in (local, job.table), (remote, job.table.remote):
            with server.connect() as connection:
                for extension in job.extensions:
                    connection.execute(f"CREATE EXTENSION IF NOT EXISTS {extension}")
                table.load(connection)
                connection.execute(
                    f"ALTER ROLE {SUPERUSER} SET max_parallel_workers_per_gather = {workers}"
                )
                connection.execute("CHECKPOINT")
        return local, remote

    def _time(self, runs: list[tuple[Job, Server, Server]]) -> list[list[float]]:
        """The times of each job on its pair of servers. They take turns to go first."""
        timed: list[list[float]] = [[] for _ in runs]
        # Telling a twentieth apart takes more runs than telling a factor of two.
        factor = _TURNS_FACTOR if len(runs) > 1 else 1
        with ExitStack() as stack:
            turns = []
            for (job, ours, theirs), times in zip(runs, timed, strict=True):
                link = stack.enter_context(_link(ours, theirs, theirs.port))
                stack.callback(job.finish, link)
                turns.append((job, link, times))
            while len(timed[0]) < self._runs * factor and sum(timed[0]) < _PATIENCE * factor:
                for job, link, times in turns:
                    job.prepare(link)
                    start = time.perf_counter()
                    found = job.run(link)
                    times.append(time.perf_counter() - start)
                    _checked(job, link, found)
                turns.reverse()
        return timed

    def _server(self, side: str, job: Job, release: str | None) -> Server:
        major, settings = job.major, self._settings
        name = f"{side}{major}-{release}" if release else f"{side}{major}"
        if job.table.is_cached:
            name, settings = f"{name}-cached", settings | _CACHING
        if name not in self._servers:
            directory, bindir = self._kept and self._kept / name, cache.bindir(major, release)
            server = self._stack.enter_context(Server(major, settings, directory, bindir))
            with server.connect() as connection:
                # A kept server may hold the SQL objects of another build.
                connection.execute("DROP EXTENSION IF EXISTS robust_recon CASCADE")
            self._servers[name] = server
        return self._servers[name]


def _watch(job: Job, local: Server, remote: Server) -> tuple[Answer, tuple[int, int, int]]:
    """The answer of one run, with its bytes on the socket and each side's memory."""
    with Proxy(remote.port) as proxy, _link(local, remote, proxy.port) as link:
        job.prepare(link)
        proxy.reset()
        with PeakMemory(link.local) as ours, PeakMemory(link.remote) as theirs:
            found = job.run(link)
        socket_bytes = proxy.total
        return _checked(job, link, found), (socket_bytes, ours.peak, theirs.peak)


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
