"""Runs one case: creates it, compares, repairs, and judges both."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import psycopg

from harness.generator import excuses, judge, references, schema
from harness.generator.calls import Reply, call, raced_call
from harness.generator.case import SIDES, Case
from harness.generator.judge import Finding, Findings
from harness.generator.oracle import Oracle, Plan
from harness.generator.past import Past, expected_use
from harness.generator.rig import Rig
from harness.generator.rows import Rows
from harness.generator.state import State
from harness.generator.traits import Traits

REPAIRED = "repair: wrote rows"


@dataclass
class Verdict:
    """How each call ended, the first thing that was wrong, and every statement that was run."""

    traits: Traits
    outcomes: list[str] = field(default_factory=list)
    finding: Finding | None = None
    transcript: str = ""


def run(rig: Rig, traits: Traits, repair_only: bool = False) -> Verdict:
    """Stops at the first finding."""
    if rig.release == "0.1.0":
        traits = traits.for_0_1_0()
    case, verdict = Case(traits), Verdict(traits)
    rig.wipe()
    pasts = {side: Past(rig, case, side) for side in SIDES if traits.history(side)}
    for side in SIDES:
        home = rig.session(schema.home(case, side))
        for statement in schema.table(case, side):
            home.run(statement)
        if side in pasts:
            pasts[side].live()
        else:
            home.run(schema.insert(case, Rows(case).of(side)))
        for database, statement in schema.statements(case, side):
            rig.session(database).run(statement)
    for repair in (True,) if repair_only else (False, True):
        trial = _Trial(rig, case, repair)
        outcome, verdict.finding = trial.verdict()
        verdict.outcomes.append(f"{'repair' if repair else 'comparison'}: {outcome}")
        if pasts and not (repair or verdict.finding or trial.raced or trial.reply.error):
            [report] = rig.session("local").read("SELECT details FROM recon.last_run()")
            used, expected = report["details"]["tracked"], expected_use(case)
            verdict.outcomes.insert(0, f"tracking: {used}")
            if used != expected:
                verdict.finding = Finding("tracking", f"the run used {used}, and not {expected}")
        if verdict.finding:
            break
    else:
        verdict.finding = next((found for past in pasts.values() for found in past.audit()), None)
    verdict.transcript = "\n".join(rig.transcript)
    return verdict


class _Trial:
    """One call, and the states around it."""

    def __init__(self, rig: Rig, case: Case, repair: bool) -> None:
        t = case.traits
        self.case, self.repair = case, repair
        self.raced = t.race is not None and t.race_meets_diff != repair

        def states() -> dict[str, State]:
            return {s: State.read(rig.session(schema.home(case, s)), case, s) for s in SIDES}

        self.start = states()
        self.before = dict(self.start)
        self.reply: Reply
        if self.raced:
            self.reply, self.before[t.race_side] = raced_call(rig, case, repair)
        else:
            self.reply = call(rig, case, repair)
        self.after = states()
        self.oracle = Oracle(case, self.start["remote"].base + self.before["remote"].base)

    def verdict(self) -> tuple[str, Finding | None]:
        """The call may have seen its tables from before the race or from after it."""
        now = self.before["local"].base
        views = [self.start, self.before] if self.raced else [self.start]
        plans = [self.oracle.plan(view["local"].base, now, view["remote"].base) for view in views]
        if plans[0].raced:
            start = self.start["local"].base, now, self.start["remote"].base
            plans.append(self.oracle.plan(*start, wary=True))
        if finding := next(self._bystanders(), None):
            return "wrong", finding
        if self.reply.error:
            return self._failure(self.reply.error, plans)
        if excuses.beyond_format_1(self.case) and any("WITHIN" in w for w in self.reply.warnings):
            return "warned that format 1 cannot carry the vectors", None
        judged = [list(self._success(plan)) for plan in plans]
        if all(judged):
            return "wrong", min(judged, key=len)[0]
        plan = plans[judged.index([])]
        if not self.repair:
            return "found differences" if plan.differences else "found none", None
        wrote = plan.writes and not self.case.traits.dry_run
        return REPAIRED.partition(": ")[2] if wrote else "wrote nothing", None

    def _bystanders(self) -> Findings:
        """Only a repair that succeeds may write, and only to the local side."""
        writes = self.repair and not self.reply.error and not self.case.traits.dry_run
        for side in ["remote"] if writes else SIDES:
            if not self.after[side].has_rows_of(self.before[side]):
                yield Finding("nothing written", f"the {side} side became {self.after[side]}")
        before, after = self.before["local"], self.after["local"]
        if not writes and not self.reply.error and before.sequence != after.sequence:
            yield Finding("nothing written", f"the sequence moved to {after.sequence}")
        yield from judge.sequence(self.case, None, before, after)

    def _failure(self, error: psycopg.Error, plans: list[Plan]) -> tuple[str, Finding | None]:
        code = error.sqlstate or "no SQLSTATE"
        reason = next((why for its, why in self._excuses(plans) if its == code), None)
        said = f"{error.diag.message_primary or error} ({error.diag.message_detail})"
        if not reason:
            return "wrong", Finding(f"error {code}", said)
        # The errors of the user's own constraints are passed on as they are.
        if (
            code in ("0A000", "22023", "428C9", "54000", "55000", "P0003")
            and not error.diag.message_hint
        ):
            return "wrong", Finding("hint", f"{code} has none: {said}")
        return f"refused with {code}, as {reason}", None

    def _excuses(self, plans: list[Plan]) -> Iterator[tuple[str, str]]:
        for plan in plans:
            yield from excuses.for_comparing(self.case, plan, self.raced)
            if self.repair:
                yield from excuses.for_repairing(self.oracle, plan, self.before["local"])

    def _success(self, plan: Plan) -> Findings:
        case, oracle, records = self.case, self.oracle, self.reply.records
        before, after = self.before["local"], self.after["local"]
        if not self.repair:
            yield from judge.answer(oracle, plan, records)
            return
        if case.traits.dry_run:
            if not plan.overtaken:
                yield from judge.report(plan, records[0])
            return
        if excuses.guard(case, plan):
            yield Finding("guard", f"it let through {plan.report}")
        if case.key:
            warned = bool(self.reply.warnings)
            acted = references.with_tree_actions(oracle, plan, before.base, after.base, warned)
            yield from judge.keyed_rows(oracle, acted, after.base)
        else:
            yield from judge.keyless_rows(oracle, plan, before.base, after.base)
        yield from references.children(oracle, before, after)
        yield from judge.sequence(case, plan, before, after)
        yield from judge.report(plan, records[0])
