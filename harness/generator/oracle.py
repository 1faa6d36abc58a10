"""What the manual says differs and is written, worked out from the rows' texts alone."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from harness.generator.case import Case, Row
from harness.generator.scalars import Series
from harness.generator.vectors import Clusters

Values = tuple[str | None, ...]


@dataclass(frozen=True)
class Difference:
    """A missing row has no `local`, and an extra one no `remote`."""

    local: Row | None
    remote: Row | None
    columns: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        return "missing" if not self.local else "changed" if self.remote else "extra"

    @property
    def row(self) -> Row:
        """The row that a comparison shows."""
        return self.remote or self.local or {}


@dataclass(frozen=True)
class Write:
    """A row before and after the repair, and the columns that take their values from the remote."""

    old: Row | None
    new: Row | None
    columns: tuple[str, ...] = ()


@dataclass
class Plan:
    """A repair. `untouched` are the rows that it leaves alone."""

    differences: list[Difference]
    local_rows: int
    remote: list[Row]
    untouched: list[Row]
    raced: bool
    """Whether another session has changed the local rows since they were compared."""
    writes: list[Write] = field(default_factory=list)
    skipped: int = 0
    overtaken: int = 0
    """How many of the skipped rows were skipped for another session's sake."""

    @property
    def result(self) -> list[Row]:
        """The rows of `base` afterwards, before any foreign key has acted."""
        return self.untouched + [write.new for write in self.writes if write.new]

    @property
    def report(self) -> dict[str, int]:
        """The counts that the repair returns."""
        kinds = Counter(difference.kind for difference in self.differences)
        return {kind: kinds[kind] for kind in ("missing", "extra", "changed")} | {
            "inserted": sum(not write.old for write in self.writes),
            "updated": sum(bool(write.old and write.new) for write in self.writes),
            "deleted": sum(not write.new for write in self.writes),
            "skipped": self.skipped,
            "local_rows": self.local_rows,
            "remote_rows": len(self.remote),
        }


class Oracle:
    """`remote` are all the rows that the remote side ever holds, on which vectors are centred."""

    def __init__(self, case: Case, remote: Iterable[Row]) -> None:
        self.case = case
        self._clusters = {name: Clusters(p.metric, p.tolerance) for name, p in case.parts.items()}
        for row in remote:
            self.values(row, case.compared)

    def values(self, row: Row, columns: Iterable[str]) -> Values:
        """The same for two rows just when they are equal in those columns."""
        return tuple(self._canonical(name, row[name]) for name in columns)

    def indexed(self, row: Row, columns: Iterable[str]) -> Values:
        """The same for two rows just when an index on those columns takes them for the same."""

        def fold(name: str, value: str | None) -> str | None:
            kind = self.case.columns[name]
            lowered = name == "code" and self.case.traits.unique == "lower"
            folds = lowered or (isinstance(kind, Series) and kind.folds)
            return value.lower() if value and folds else value

        return tuple(fold(name, self._canonical(name, row[name])) for name in columns)

    def identity(self, row: Row) -> Values:
        """What names a row: its key, or without one all that is compared."""
        return self.values(row, self.case.key or self.case.compared)

    def place(self, row: Row) -> tuple[Values, bool]:
        """What names a row of the local `base`, where a hidden row may have a shown one's key."""
        return self.identity(row), "id" in self.case.unique or self.case.shows("local", row)

    def plan(self, seen: list[Row], now: list[Row], remote: list[Row], wary: bool = False) -> Plan:
        """The repair that compares the local rows `seen`, and finds them to be `now` on writing.

        One that is `wary` still takes a key for held whose row another session has just deleted.
        """
        case, t = self.case, self.case.traits
        ours = [row for row in seen if case.compares("local", row)]
        theirs = [row for row in remote if case.compares("remote", row)]
        differences = self._keyed(ours, theirs) if case.key else self._keyless(ours, theirs)
        plan = Plan(differences, len(ours), theirs, list(now), seen != now)
        gone = [row for row in seen if wary and row not in now]
        wanted = {"extra": t.deletes, "changed": t.updates, "missing": t.inserts}
        for kind in filter(wanted.get, wanted):
            for difference in differences:
                if difference.kind == kind:
                    self._write(plan, difference, seen, gone)
        return plan

    def _write(self, plan: Plan, difference: Difference, seen: list[Row], gone: list[Row]) -> None:
        case, old, remote = self.case, difference.local, difference.remote
        if old and old not in plan.untouched:
            plan.skipped += 1
            plan.overtaken += 1
        elif old:
            plan.untouched.remove(old)
            written = (*difference.columns, *case.always_written)
            new = remote and old | {name: remote[name] for name in written}
            plan.writes.append(Write(old, new, difference.columns))
        elif remote:
            key = self.indexed(remote, case.key)
            shown = (row for row in plan.result + gone if key and case.shows("local", row))
            if holder := next((r for r in shown if self.indexed(r, case.key) == key), None):
                plan.skipped += 1
                plan.overtaken += holder not in seen
            else:
                new = remote | dict.fromkeys(case.never_written)
                plan.writes.append(Write(None, new, (*case.key, *case.compared)))

    def _keyed(self, ours: list[Row], theirs: list[Row]) -> list[Difference]:
        local, remote = ({self.identity(row): row for row in rows} for rows in (ours, theirs))
        found = [Difference(row, None) for key, row in local.items() if key not in remote]
        for key, row in remote.items():
            if key not in local:
                found.append(Difference(None, row))
            elif columns := self.differing(local[key], row, self.case.compared):
                found.append(Difference(local[key], row, columns))
        return found

    def differing(self, one: Row, other: Row, columns: Iterable[str]) -> tuple[str, ...]:
        """Those of the columns in which two rows are not equal."""
        return tuple(c for c in columns if self.values(one, [c]) != self.values(other, [c]))

    def _keyless(self, ours: list[Row], theirs: list[Row]) -> list[Difference]:
        def unmatched(rows: list[Row], others: list[Row]) -> Iterable[Row]:
            available = Counter(map(self.identity, others))
            for row in rows:
                if not available[self.identity(row)]:
                    yield row
                elif self.case.traits.sketch:
                    available[self.identity(row)] -= 1

        extra = [Difference(row, None) for row in unmatched(ours, theirs)]
        return extra + [Difference(None, row) for row in unmatched(theirs, ours)]

    def _canonical(self, name: str, text: str | None) -> str | None:
        if text is None:
            return None
        clusters = self._clusters.get(name)
        return clusters.name(text) if clusters else self.case.columns[name].canonical(text)
