"""A short run of the generator of tables. `make fuzz-tables` is the long one."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count

from harness.generator import trial
from harness.generator.histories import HISTORIES
from harness.generator.rig import Rig
from harness.generator.shrink import describe, shrink
from harness.generator.traits import Traits, draw

CASES = 60

REGRESSIONS = {15: (642330032, 642330504), 18: (642330571,)}
"""For each major version, seeds of cases that are too rare for the short run."""

FAULTS_OF_0_1_0: dict[str, tuple[str, Callable[[Traits], object]]] = {
    "a snapshot older than the table": ("rows", lambda t: t.race not in (None, "write")),
    "a placeholder escapes": ("children", lambda t: t.child == "code"),
    "a place that is not unique": ("rows", lambda t: t.local == "foreign, partitioned there"),
    "a key that the index takes for the same": ("rows", lambda t: t.key_type == "citext"),
    "a filter that a shard reads otherwise": ("answer", lambda t: t.filter in ("setting", "user")),
    "a sequence under an expression": ("sequence", lambda t: t.sequence == "expression"),
    "a publication of the log": ("error 55000", lambda t: t.published),
    "an array's shape": ("answer", lambda t: t.irregular),
    "numeric[] against int[]": ("answer", lambda t: t.others == ("numeric[]",)),
    "a view over rules": ("error 0A000", lambda t: t.rules),
}
"""The promise that each one breaks, and what a case must keep for that when it is shrunk."""


def faults(verdict: trial.Verdict) -> set[str]:
    broken = verdict.finding and verdict.finding.broken
    return {
        name
        for name, (promise, needs) in FAULTS_OF_0_1_0.items()
        if promise == broken and needs(verdict.traits)
    }


def test_random_tables_are_repaired_or_left_alone(major: int) -> None:
    outcomes: Counter[str] = Counter()
    with ExitStack() as stack:
        rig = Rig(stack, major)
        for seed in (*range(1000 * major, 1000 * major + CASES), *REGRESSIONS.get(major, ())):
            verdict = trial.run(rig, draw(seed, major))
            assert not verdict.finding, describe(shrink(rig, verdict))
            outcomes.update(verdict.outcomes)
        assert rig.crashes() == []
    # A repair that always refused would be justified here and there, and never wrong.
    assert outcomes[trial.REPAIRED] >= CASES / 3, outcomes


def test_each_history_of_a_tracked_table(major: int) -> None:
    with ExitStack() as stack:
        rig = Rig(stack, major)
        for index, history in enumerate(HISTORIES):
            if major < 17 and HISTORIES[history].needs == "generated":
                continue
            trait = "tracked" if (index + major) % 2 else "tracked_remote"
            drawn = (draw(seed, major) for seed in count())
            verdict = trial.run(rig, next(t for t in drawn if getattr(t, trait) == history))
            assert not verdict.finding, describe(shrink(rig, verdict))
        assert rig.crashes() == []


def test_it_finds_the_faults_of_0_1_0() -> None:
    enough, found = 5, set()
    with ExitStack() as stack:
        rig = Rig(stack, 18, "0.1.0")
        for seed in range(5 * CASES):
            verdict = trial.run(rig, draw(seed, 18))
            if faults(verdict) - found:
                # A case that is still open to two explanations counts for neither.
                causes = faults(shrink(rig, verdict, rows=False))
                found |= causes if len(causes) == 1 else set()
            if len(found) >= enough:
                break
    assert len(found) >= enough, found


def test_a_seed_gives_the_same_sql_each_time() -> None:
    traits = draw(7, 18, race=None)
    with ExitStack() as stack:
        rig = Rig(stack, 18)
        first, other, again = (trial.run(rig, t) for t in (traits, draw(8, 18), traits))
    assert first.transcript == again.transcript != other.transcript
    assert "CREATE TABLE base" in first.transcript
