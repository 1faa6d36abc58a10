"""Tracked tables that begin equal, so that any write which tracking misses is a wrong answer."""

from dataclasses import dataclass
from typing import Any

from support.checks import assert_same
from support.methods import NATIVE
from support.sides import Pair, Record, Side
from support.tables import ROWS, TOLERANCE, point

COLUMNS = "id bigint PRIMARY KEY, title text, embedding real[]"
RETITLE = "UPDATE items SET title = 'new' WHERE id = {}"
PARTITIONED = f"""
    CREATE TABLE items ({COLUMNS}) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF items FOR VALUES FROM (MINVALUE) TO (100);
    CREATE TABLE high PARTITION OF items FOR VALUES FROM (100) TO (1000) PARTITION BY HASH (id);
    CREATE TABLE high_0 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE high_1 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 1)"""


def rows(first: int, last: int, drift: float = 0) -> str:
    """SQL for the rows of `items` with these ids."""
    return f"""SELECT id, 'item ' || id, {point("id", drift=drift)}::real[]
               FROM generate_series({first}, {last}) AS id"""


def load(pair: Pair, create: str = f"CREATE TABLE items ({COLUMNS})", count: int = ROWS) -> None:
    """Makes `items` on both sides, equal but for drift."""
    for side, drift in (pair.local, 1e-6), (pair.remote, 0):
        side.run(f"{create}; INSERT INTO items (id, title, embedding) {rows(1, count, drift)}")


def track(side: Side, rel: str = "items", **named: Any) -> None:
    side.call("track", rel, **{"tolerance": TOLERANCE} | named)


def refresh(side: Side, rel: str | None = "items", **named: Any) -> int:
    return int(side.one("refresh", rel, **named)["refresh"])


def listed(side: Side, rel: str = "items") -> Record:
    """A table's row in `recon.tracked`."""
    (record,) = side.records(f"SELECT * FROM recon.tracked WHERE rel = '{rel}'::regclass")
    return record


def compare(pair: Pair, **options: Any) -> tuple[int, str]:
    """Asserts that a diff is brute force's. Returns its length, and whose tracking it used."""
    expected = NATIVE.truth(pair, **options)
    pair.local.notices.clear()
    assert_same(NATIVE.diff(pair, **options), expected, NATIVE, **options)
    return len(expected), pair.local.one("last_run")["details"]["tracked"]


@dataclass(frozen=True)
class Tracked:
    """Two sides, of which a test does something to the one that is `name`."""

    pair: Pair
    name: str

    @property
    def side(self) -> Side:
        side: Side = getattr(self.pair, self.name)
        return side

    def begin(self, create: str = f"CREATE TABLE items ({COLUMNS})", **options: Any) -> None:
        load(self.pair, create)
        for side in self.pair.local, self.pair.remote:
            track(side, **options)

    def keeps_up(self, differences: int, **options: Any) -> None:
        """Asserts that runs use the tracking and are right, before a refresh and after it."""
        for _ in range(2):
            assert compare(self.pair, **options) == (differences, "both")
            assert "is scanned" not in self.pair.local.said("NOTICE")
            refresh(self.side)
            state = listed(self.side)
            assert (state["usable"], state["reason"], state["pending"]) == (True, None, 0)
        passing = f"SELECT count(*) FROM items WHERE {options.get('filter', 'true')}"
        assert state["rows"] == self.side.value(passing)

    def scans(self, differences: int, because: str, **options: Any) -> None:
        """Asserts that a run scans this side, says why and is right, until a refresh."""
        other = "remote" if self.name == "local" else "local"
        assert compare(self.pair, **options) == (differences, other)
        notice, state = self.pair.local.said("NOTICE"), listed(self.side)
        assert f"the {self.name} table" in notice and because in notice, notice
        assert not state["usable"] and because in state["reason"]
        refresh(self.side)
        self.keeps_up(differences, **options)
