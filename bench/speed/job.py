"""What every measured job has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from bench.speed.tables import Table
from harness.layout import Connection
from harness.servers import Server

Rows = list[tuple[Any, ...]]

RELEASE = "0.1.0"
"""The release whose times this checkout must keep to."""


@dataclass(frozen=True)
class Link:
    """Two servers and a connection to each. All that goes to the remote one uses `remote_port`."""

    local_server: Server
    remote_server: Server
    remote_port: int
    local: Connection
    remote: Connection

    @property
    def peer(self) -> str:
        return self.remote_server.conninfo(port=self.remote_port)


@dataclass(frozen=True)
class Answer:
    """How many rows a job reported or copied, and whether they were the right ones."""

    rows: int
    right: bool
    round_trips: int = 0
    """Those of a live run, once it has connected."""
    memory: int = 0
    """The most bytes that the client held, if it ran."""
    buffers: int = 0
    """Those that the local side of a tracked run reads."""
    shard_bytes: int = 0
    """Those between a coordinator and its shards."""
    stored: int = 0
    """The bytes that tracking takes."""


@dataclass(frozen=True)
class Job(ABC):
    """One way of doing something to a table. Only `run` is timed."""

    table: Table

    major: ClassVar[int] = 18
    extensions: ClassVar[tuple[str, ...]] = ("vector",)
    tolerates_drift: ClassVar[bool] = True

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    def rival(self) -> "Job | None":
        """A job on the same table that it is timed in turns with."""
        return None

    def prepare(self, link: Link) -> None:  # noqa: B027
        """Called before each run."""

    def finish(self, link: Link) -> None:  # noqa: B027
        """Called after the last run."""

    @abstractmethod
    def run(self, link: Link) -> Rows: ...

    def check(self, link: Link, found: Rows) -> Answer:
        """Judges what `run` returned: unless overridden, one (kind, id) for each difference."""
        planted = [(kind, int(id)) for kind, ids in self.table.planted().items() for id in ids]
        return Answer(len(found), sorted(found) == sorted(planted))


@dataclass(frozen=True)
class Turn:
    """A job under `RELEASE` or under this checkout, timed in turns with the other of the two."""

    job: Job
    released: bool

    @property
    def table(self) -> Table:
        return self.job.table

    @property
    def label(self) -> str:
        return f"{self.job.label}, {RELEASE if self.released else f'in turns with {RELEASE}'}"


@dataclass(frozen=True)
class Beside:
    """A job that is timed in turns with another, to be set against it."""

    job: Job
    other: Job

    @property
    def table(self) -> Table:
        return self.job.table

    @property
    def label(self) -> str:
        return f"{self.job.label}, in turns with {self.other.label}"


def in_turns(job: Job, other: Job) -> tuple[Beside, Beside]:
    return Beside(job, other), Beside(other, job)


Measured = Job | Turn | Beside


@dataclass(frozen=True)
class Transfer(Job):
    """A job that brings every remote row into the empty local table `inbox`."""

    def prepare(self, link: Link) -> None:
        link.local.execute("DROP TABLE IF EXISTS inbox")
        link.local.execute(f"CREATE TABLE inbox ({self.table.columns}, PRIMARY KEY (id))")

    def check(self, link: Link, found: Rows) -> Answer:
        digest = "SELECT count(*), sum(hashtext(md5(int8send(id) || vector_send(v)))) FROM "
        [ours] = link.local.execute(digest + "inbox")
        [theirs] = link.remote.execute(digest + self.table.remote.name)
        return Answer(ours[0], ours == theirs)
