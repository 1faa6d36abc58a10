"""What an answer and a repaired table must be. Each check yields what it finds wrong."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from harness.generator.case import Case, Row
from harness.generator.oracle import Oracle, Plan, Write
from harness.generator.parts import Part
from harness.generator.state import State
from harness.generator.vectors import Position

Record = dict[str, Any]


@dataclass(frozen=True)
class Finding:
    """`broken` names the promise, and stays the same while a case is shrunk."""

    broken: str
    detail: str


Findings = Iterator[Finding]


def _unequal(broken: str, expected: Counter[Any], actual: Counter[Any]) -> Findings:
    if expected != actual:
        lacking, surplus = list(expected - actual), list(actual - expected)
        yield Finding(broken, f"lacks {lacking[:4]}, and should not have {surplus[:4]}")


def answer(oracle: Oracle, plan: Plan, records: list[Record]) -> Findings:
    """Judges what `diff` or `decode` returned. A keyless row is known by its zone and label."""
    case = oracle.case
    naming = case.key or ("zone", "label")

    def name(record: Record) -> tuple[str | None, ...]:
        values = record["key"] if case.key else record["data"]
        row: Row = {c: None if values[c] is None else str(values[c]) for c in naming}
        return oracle.values(row, naming)

    yield from _unequal(
        "answer",
        Counter(
            (d.kind, oracle.values(d.row, naming), *sorted(d.columns)) for d in plan.differences
        ),
        Counter((r["kind"], name(r), *sorted(r["columns"] or ())) for r in records),
    )
    reported = {name(record): record["distance"] for record in records}
    first = case.parts.get("v")
    for difference in plan.differences:
        if first and first.tolerance and difference.local and difference.remote:
            true = _distance(first, difference.local, difference.remote)
            given = reported.get(oracle.values(difference.row, naming))
            # A cosine distance is half the square of a chord, which is what has the error.
            error = math.sqrt(2 * first.tolerance) if first.metric == "cosine" else first.tolerance
            slack = error if case.traits.sketch else 1e-6 * (true + error)
            if true < math.inf and (given is None or abs(given - true) > slack):
                yield Finding("distance", f"{given} and not {true}: {difference}")


def _distance(part: Part, local: Row, remote: Row) -> float:
    ours, theirs = (Position.of(r["v"], part.metric) if r["v"] else None for r in (local, remote))
    return ours.distance(theirs, part.metric) if ours and theirs else math.inf


def report(plan: Plan, record: Record) -> Findings:
    """Judges the counts that a repair returned."""
    if wrong := {name: (record[name], n) for name, n in plan.report.items() if record[name] != n}:
        yield Finding("report", f"given and true: {wrong}")


def keyed_rows(oracle: Oracle, plan: Plan, after: list[Row]) -> Findings:
    """Every row is there, with the remote's value where it was written and else as it was."""
    case = oracle.case
    expected = [Write(row, row) for row in plan.untouched] + plan.writes
    yield from _unequal(
        "rows", Counter(map(oracle.place, plan.result)), Counter(map(oracle.place, after))
    )
    actual = {oracle.place(row): row for row in after}
    for write in expected:
        if write.new and (row := actual.get(oracle.place(write.new))):
            # A live run copies a vector exactly, and a sketch to within the tolerance.
            rounded = set(write.columns) - set(() if case.traits.sketch else case.parts)
            wrong = oracle.differing(write.new, row, rounded)
            wrong += tuple(
                name for name in row if name not in rounded and row[name] != write.new[name]
            )
            if wrong:
                yield Finding("rows", f"{wrong} of {row} should be as in {write.new}")


def keyless_rows(oracle: Oracle, plan: Plan, before: list[Row], after: list[Row]) -> Findings:
    """There are as many of each row as there should be, and those that stay are as they were."""
    yield from _unequal(
        "rows", Counter(map(oracle.place, plan.result)), Counter(map(oracle.place, after))
    )
    # Which of several equal rows goes is the repair's choice.
    kept = Counter(map(repr, before)) & Counter(map(repr, after))
    if kept.total() < len(plan.untouched):
        yield Finding("rows", f"only {kept.total()} of {len(plan.untouched)} rows are as they were")
    # A live run copies vectors exactly.
    exact = [*(() if oracle.case.traits.sketch else oracle.case.parts), "note"]
    yield from _unequal(
        "rows",
        *(Counter(tuple(map(row.get, exact)) for row in rows) for rows in (plan.result, after)),
    )


def sequence(case: Case, plan: Plan | None, before: State, after: State) -> Findings:
    """It never goes back, and goes past what `plan` copies but no farther."""
    if before.sequence is None or after.sequence is None or not case.serial:
        return
    kind = case.traits.sequence
    sign = -1 if kind == "descending" else 1
    start, end = sign * before.sequence, sign * after.sequence
    least, most = start, math.inf
    if plan and case.key:
        copied = [w.new[case.serial] for w in plan.writes if w.new and case.serial in w.columns]
        # A row that was skipped may have been counted, which wastes values and does no harm.
        offered = [row[case.serial] for row in plan.remote] if plan.skipped else copied
        unit = 1024 if kind == "expression" else sign
        most = max([start, *(int(value or 0) // unit for value in offered)])
        # What an expression makes of its sequence cannot be known, so that may stay.
        if kind != "expression":
            least = max([start, *(int(value or 0) // unit for value in copied)])
    if not least <= end <= most:
        yield Finding("sequence", f"it went from {start} to {end}, not to {least}..{most}")
