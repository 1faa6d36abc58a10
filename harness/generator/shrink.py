"""Takes from a failing case all that it fails without, so that what is left is the cause."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from harness.generator import trial
from harness.generator.rig import Rig
from harness.generator.traits import PLAIN, Traits, settle
from harness.generator.trial import Verdict

_ROW_TRIALS = 60
"""Bounds the time spent on a case that needs most of its many rows."""


def shrink(rig: Rig, verdict: Verdict, rows: bool = True) -> Verdict:
    """The plainest case found that breaks the same promise; with `rows`, the smallest too."""
    assert verdict.finding
    broken, repair_only = verdict.finding.broken, verdict.outcomes[-1].startswith("repair")

    def adopt(traits: Traits) -> bool:
        nonlocal verdict
        tried = trial.run(rig, traits, repair_only)
        fails = tried.finding is not None and tried.finding.broken == broken
        verdict = tried if fails else verdict
        return fails

    def simplify() -> None:
        for name in verdict.traits.unusual():
            if name in verdict.traits.unusual():
                adopt(settle(replace(verdict.traits, **{name: PLAIN[name]})))
        for trait in "others", "more":
            names = getattr(verdict.traits, trait)
            for name in names if len(names) > 1 else ():
                rest: Any = tuple(
                    other for other in getattr(verdict.traits, trait) if other != name
                )
                adopt(settle(replace(verdict.traits, **{trait: rest})))

    simplify()
    if rows:
        left = (c for c in _chunks(verdict.traits.rows) if set(c) & set(verdict.traits.rows))
        for chunk in islice(left, _ROW_TRIALS):
            kept = tuple(number for number in verdict.traits.rows if number not in chunk)
            adopt(replace(verdict.traits, rows=kept))
        simplify()
    return verdict


def _chunks(rows: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Halves, then quarters, and so on down to single rows."""
    size = len(rows)
    while size > 1:
        size = (size + 1) // 2
        yield from (rows[start : start + size] for start in range(0, len(rows), size))


def describe(verdict: Verdict) -> str:
    """A finding, with its seed and its SQL."""
    t, finding = verdict.traits, verdict.finding
    assert finding
    return f"""\
Seed {t.seed} on PostgreSQL {t.major} broke "{finding.broken}": {finding.detail}
It takes: {t.unusual()}
{verdict.transcript}"""
