"""What foreign keys may do to the rows that refer to a repaired one."""

from dataclasses import replace

from harness.generator.case import Row
from harness.generator.judge import Finding, Findings
from harness.generator.oracle import Oracle, Plan, Write
from harness.generator.schema import child_default
from harness.generator.state import State


def children(oracle: Oracle, before: State, after: State) -> Findings:
    """Each row of `child` is as its constraint's action leaves it, given its parent's fate."""
    case, t = oracle.case, oracle.case.traits
    columns = case.unique.get(t.child or "", ())
    parents = {oracle.indexed(row, columns): row for row in before.base}
    survivors = {oracle.identity(row): row for row in after.base}
    actual = {row["n"]: row for row in after.child}
    for row in before.child:
        expected: Row | None = row
        if None not in oracle.indexed(row, columns):
            old = parents[oracle.indexed(row, columns)]
            new = survivors.get(oracle.identity(old))
            if not new or oracle.differing(old, new, columns):
                expected = {
                    "CASCADE": new and row | {name: new[name] for name in columns},
                    "SET NULL": row | dict.fromkeys(columns),
                    "SET DEFAULT": row | child_default(case),
                }.get(t.child_updates if new else t.child_deletes, row)
        found = actual.pop(row["n"], None)
        if (found and oracle.values(found, columns)) != (
            expected and oracle.values(expected, columns)
        ):
            yield Finding("children", f"{row} became {found}, not {expected}")
    if actual:
        yield Finding("children", f"{list(actual.values())} appeared")


def with_tree_actions(
    oracle: Oracle, plan: Plan, before: list[Row], after: list[Row], warned: bool
) -> Plan:
    """The plan, with what the table's reference to itself did and was entitled to do.

    It is not entitled to spoil a row that would otherwise equal the remote's and have its parent.
    If it alters one and the repair warns of that, the user at least knows; a lost row is lost.
    """
    case, t = oracle.case, oracle.case.traits
    if not t.tree:
        return plan
    column = [t.tree]
    survivors = {oracle.identity(row): row for row in after}
    remote = {oracle.identity(row): row for row in plan.remote}
    inserted = [write.new for write in plan.writes if write.new and not write.old]
    holders = {oracle.indexed(row, column): row for row in (*inserted, *before)}
    held = {oracle.indexed(row, column) for row in plan.result if oracle.identity(row) in survivors}

    def acted_on(row: Row) -> Row | None:
        parent, key = oracle.indexed(row, ["parent"]), oracle.identity(row)
        if row["parent"] is None or parent not in holders:
            return row
        old = holders[parent]
        new = survivors.get(oracle.identity(old))
        if new and not oracle.differing(old, new, column):
            return row
        outcomes: dict[str, Row | None] = {
            "CASCADE": new and row | {"parent": new[column[0]]},
            "SET NULL": row | {"parent": None},
            "SET DEFAULT": row | {"parent": None},
        }
        outcome = outcomes.get(t.tree_updates if new else t.tree_deletes, row)
        good = (
            parent in held and key in remote and not oracle.differing(row, remote[key], ["parent"])
        )
        found = survivors.get(key)
        happened = (found and oracle.values(found, ["parent"])) == (
            outcome and oracle.values(outcome, ["parent"])
        )
        return outcome if happened and (not good or (warned and outcome)) else row

    writes = [Write(row, row) for row in plan.untouched] + plan.writes
    amended = []
    for write in writes:
        new = write.new and acted_on(write.new)
        columns = write.columns if new == write.new else (*write.columns, "parent")
        amended.append(Write(write.old, new, columns))
    return replace(plan, untouched=[], writes=amended) if case.key else plan
