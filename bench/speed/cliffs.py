"""Keyless runs on inputs whose rows lanes cannot tell apart, each beside an easy neighbour."""

from dataclasses import dataclass, replace
from typing import ClassVar

from bench.speed.job import Answer, Job, Link, Rows
from bench.speed.ours import EXTENSIONS
from bench.speed.section import Section, Target, time_ratio
from bench.speed.tables import Table
from harness.layout import Connection

_GROWTH = 4


@dataclass(frozen=True)
class Drawn(Table):
    """A table of one column `v`, by an expression of the row's number `n` and of `local`.

    That is 1 in the local table, which lacks `differences` rows, and else 0.
    """

    kind: str = ""
    value: str = ""

    @property
    def name(self) -> str:
        return f"{self.kind.replace(' ', '_')}_{super().name}"

    @property
    def contents(self) -> str:
        return self.kind

    def load(self, connection: Connection) -> None:
        connection.execute(f"""CREATE TABLE IF NOT EXISTS {self.name} AS SELECT {self.value} AS v
            FROM generate_series({self.differences + 1}, {self.rows}) AS n,
                 (SELECT {int(self.drift != "base")} AS local) AS side""")


@dataclass(frozen=True)
class KeylessDiff(Job):
    """With `all_move`, every row of each side differs. Else those that the local side lacks do."""

    tolerance: float = 0
    all_move: bool = False

    extensions: ClassVar[tuple[str, ...]] = EXTENSIONS

    @property
    def label(self) -> str:
        return f"diff, keyless, tolerance {self.tolerance:g}"

    def run(self, link: Link) -> Rows:
        query = f"""SELECT kind, count(*) FROM recon.diff(%s, '{self.table.name}', {self.tolerance},
                        remote_rel => '{self.table.remote.name}') GROUP BY kind"""
        return link.local.execute(query, [link.peer]).fetchall()

    def check(self, link: Link, found: Rows) -> Answer:
        moved = {"missing": self.table.rows, "extra": self.table.rows}
        expected = moved if self.all_move else {"missing": self.table.differences}
        return Answer(sum(count for _, count in found), dict(found) == expected)


def _uniform(salt: int) -> str:
    return f"(hashint8(n * 7 + {salt}) / 2147483648.0::float8)"


def sections() -> dict[str, Section]:
    """Their sizes are fixed."""

    def cliff(job: KeylessDiff, neighbour: KeylessDiff) -> Section:
        table = job.table
        larger = replace(table, rows=_GROWTH * table.rows, differences=_GROWTH * table.differences)
        what, growth = f"{table.rows:,} {table.contents}", (replace(job, table=larger), job)
        return Section(
            [
                Target(f"{what}: × the time of its neighbour", (job, neighbour), time_ratio, 5, 2),
                Target(f"{what}: four times the rows, × the time", growth, time_ratio, 8, 4.5),
            ]
        )

    far = ", ".join(f"1e9 + 1000 * {_uniform(axis)} + 1e-6 * local" for axis in (0, 1))
    points = Drawn(40_000, differences=10, kind="points near 1e9", value=f"ARRAY[{far}]")
    bits = "hashint8extended(n, 1)::bit(64)"
    hashes = Drawn(50_000, differences=5_000, kind="hashes", value=bits)

    def moved(kind: str, spread: int) -> KeylessDiff:
        axes = ", ".join(f"{spread} * {_uniform(axis)}" for axis in range(7))
        table = Drawn(8_000, differences=0, kind=kind, value=f"ARRAY[0.015 * local, {axes}]")
        return KeylessDiff(table, 0.01, all_move=True)

    return {
        "cliff-points": cliff(KeylessDiff(points, 1e-3), KeylessDiff(points, 1e-2)),
        "cliff-hashes": cliff(KeylessDiff(hashes, 5), KeylessDiff(hashes, 0)),
        "cliff-copies": cliff(moved("copies that move", 0), moved("vectors that move", 1)),
    }
