"""The errors that a case justifies. Any other error is a finding."""

import re
from collections import Counter
from collections.abc import Iterator, Set

from harness.generator.case import Case, Row
from harness.generator.oracle import Oracle, Plan, Write
from harness.generator.races import RACES
from harness.generator.scalars import SERIES
from harness.generator.schema import child_default
from harness.generator.state import State

Excuses = Iterator[tuple[str, str]]
"""SQLSTATEs, each with its reason."""

_ALWAYS_ALLOWED = 100
"""`max_fraction` lets this many rows be updated or deleted, says the reference."""

# PostgreSQL 18 gives RESTRICT a code of its own.
_FOREIGN_KEY = ("23503", "23001")
_REFUSING = ("NO ACTION", "RESTRICT")


def beyond_format_1(case: Case) -> bool:
    """Whether a sketch may warn or refuse, as it cannot carry all that the vectors say."""
    t = case.traits
    says_more = any(not kind.is_new and (t.irregular or kind.says_more) for kind in t.vectors)
    return t.sketch and not (t.within or t.more) and says_more


def for_comparing(case: Case, plan: Plan, raced: bool) -> Excuses:
    """Those of any call."""
    t = case.traits
    if t.small_sketch:
        # Drift and values that are spelt differently use capacity too.
        yield from (("54000", "the sketch is too small"), ("22000", "the sketch is too small"))
    if beyond_format_1(case):
        yield from ((code, "format 1 cannot carry the vectors") for code in ("22023", "0A000"))
    race = RACES[t.race] if raced and t.race else None
    if race and not race.writes:
        yield "40001", "the snapshot is older than the table"
    # A regclass is looked up before the call can wait for the table.
    named_too_early = t.race_timing == "pending" and not t.storage(t.race_side).elsewhere
    if race and race.replaces_table and named_too_early:
        yield "42P01", "the table that was named is gone"


def guard(case: Case, plan: Plan, slack: int = 0) -> bool:
    """Whether a guard stops the repair, were it to count `slack` more rows than it writes."""
    t, report = case.traits, plan.report
    overwritten = report["updated"] + report["deleted"] + slack
    too_many = t.max_changes is not None and len(plan.writes) + slack > t.max_changes
    too_large = overwritten > max(_ALWAYS_ALLOWED, t.max_fraction * plan.local_rows)
    return not t.dry_run and (too_many or too_large)


def for_repairing(oracle: Oracle, plan: Plan, before: State) -> Excuses:
    """Those of a repair alone."""
    case, t = oracle.case, oracle.case.traits
    if t.deletes and not case.key and t.storage("local").surface == "view":
        yield "0A000", "keyless rows cannot be deleted through a view"
    if t.deletes and not t.filter and t.storage("remote").secured:
        yield "22023", "row security hides remote rows"
    shares_places = t.storage("local").surface == "foreign" and t.storage("local").partitioned
    if t.deletes and not case.key and not t.sketch and shares_places:
        yield "0A000", "a live run knows keyless rows by their ctid, which partitions share"
    if guard(case, plan, plan.overtaken):
        yield "P0003", "a guard stops it"
    if t.dry_run:
        return
    updates = [write for write in plan.writes if write.old and write.new]
    # PostgreSQL refuses the statement, even if its row is then to be skipped.
    if (
        t.sequence == "always"
        and t.updates
        and any("ticket" in d.columns for d in plan.differences)
    ):
        yield "428C9", "an identity that is GENERATED ALWAYS cannot be updated"
    yield from _postgres_fdw(case, plan)
    if _tree_alters(oracle, plan, before):
        yield "55000", "a foreign key's action would change rows that should stay"
    # postgres_fdw reads and writes in a REPEATABLE READ transaction too.
    if t.race_timing == "earlier" or t.storage("local").elsewhere:
        if plan.overtaken:
            yield "23505", "a key has appeared that the snapshot cannot see"
        if plan.raced and (plan.writes or plan.overtaken):
            yield "40001", "a row was written since the snapshot"
    yield from _unique(oracle, plan, updates)
    yield from ((code, why) for why in _foreign_keys(oracle, plan, before) for code in _FOREIGN_KEY)


def _postgres_fdw(case: Case, plan: Plan) -> Excuses:
    t, storage = case.traits, case.traits.storage("local")
    rewrites = [write for write in plan.writes if write.old]
    if storage.surface == "shards" and any("zone" in write.columns for write in rewrites):
        # The shard's own partition constraint may be the first to object.
        yield from (
            (code, "postgres_fdw moves no row between shards") for code in ("0A000", "23514")
        )
    if storage.surface == "foreign" and storage.partitioned and rewrites:
        # It names a row by a ctid, which partitions share, unless it can send the whole command.
        types = " ".join(kind.local for kind in case.columns.values())
        of_extensions = re.search("citext|geometry|geography|vec", types)
        if not case.key or "COLLATE" in types or (of_extensions and not t.ships_extensions):
            yield "0A000", "postgres_fdw cannot name the row"


def _tree_alters(oracle: Oracle, plan: Plan, before: State) -> bool:
    t = oracle.case.traits
    if not t.tree or {t.tree_deletes, t.tree_updates} <= set(_REFUSING):
        return False
    # With rules, the first statement's actions meet the rows as they were.
    return _tree_acts(oracle, plan, plan.result + (before.base if t.rules else []))


def _unique(oracle: Oracle, plan: Plan, updates: list[Write]) -> Excuses:
    case, t = oracle.case, oracle.case.traits
    for columns in case.unique.values():
        counts = Counter(oracle.indexed(row, columns) for row in plan.result)
        nulls_collide = t.unique == "nulls not distinct" and "code" in columns
        if any(n > 1 and (nulls_collide or None not in value) for value, n in counts.items()):
            yield "23505", "the result breaks a unique constraint"
    # A shard takes a statement for each row, and checks a deferrable constraint after each.
    if not t.unique or (t.unique == "deferrable" and not t.storage("local").elsewhere):
        return
    changes = [
        (oracle.indexed(old, case.unique["code"]), oracle.indexed(new, case.unique["code"]))
        for old, new in ((write.old or {}, write.new or {}) for write in updates)
    ]
    given_up = {old for old, new in changes if old != new and None not in old}
    if not given_up & {new for _, new in changes}:
        return
    # A placeholder is a change that the referring rows must follow, there and back.
    actions = [a for c, a in ((t.child, t.child_updates), (t.tree, t.tree_updates)) if c == "code"]
    # No search can tell whether the table that the rules write to has kept a NULL.
    takes_null = t.unique == "nullable" and not actions and not t.rules
    for applies, why in (
        (t.storage("local").elsewhere, "a shard's constraints cannot be seen"),
        (t.unique == "checked", "a CHECK refuses the placeholder"),
        (not takes_null and not SERIES[t.unique_type].has_placeholder, "there is no placeholder"),
        (any(action != "CASCADE" for action in actions), "a foreign key refuses the placeholder"),
    ):
        if applies:
            yield "23505", f"a unique value moved, and {why}"


def _foreign_keys(oracle: Oracle, plan: Plan, before: State) -> Iterator[str]:
    case, t = oracle.case, oracle.case.traits
    if t.child:
        columns = case.unique[t.child]
        used = {oracle.indexed(row, columns) for row in before.child}
        held = {oracle.indexed(row, columns) for row in plan.result}
        for write in _giving_up(oracle, plan, columns):
            action, value = t.child_updates if write.new else t.child_deletes, write.old or {}
            if oracle.indexed(value, columns) not in used:
                continue
            if action == "RESTRICT" or (
                action == "NO ACTION" and oracle.indexed(value, columns) not in held
            ):
                yield "a child refers to a value that goes"
            if action == "NO ACTION" and _passes_between_statements(oracle, plan, write, columns):
                yield "a child's value is in no row between two statements"
            if action == "SET DEFAULT" and oracle.indexed(child_default(case), columns) not in held:
                yield "a child's default refers to nothing"
        if t.tree and t.child_deletes in _REFUSING and _tree_acts(oracle, plan, before.base):
            yield "a child refers to a row that is deleted in turn"
    if t.tree:
        held = {oracle.indexed(row, [t.tree]) for row in plan.result}
        if any(oracle.indexed(row, ["parent"]) not in {*held, (None,)} for row in plan.result):
            yield "a row's parent is not in the result"
        if "RESTRICT" in (t.tree_deletes, t.tree_updates) and _tree_acts(oracle, plan, plan.result):
            yield "RESTRICT keeps a value where it is"
        if (
            t.rules
            and not t.deferred
            and any("parent" in w.columns or not w.new for w in plan.writes)
        ):
            yield "a table with rules takes a statement for each kind of write"
        for write in _giving_up(oracle, plan, (t.tree,)):
            action = t.tree_updates if write.new else t.tree_deletes
            if (
                action == "NO ACTION"
                and _passes_between_statements(oracle, plan, write, (t.tree,))
                and _children(oracle, plan.result, {oracle.indexed(write.old or {}, [t.tree])})
            ):
                yield "with rules, a child's value is in no row between two statements"
        deleted = [write.old for write in plan.writes if write.old and not write.new]
        gone = {oracle.indexed(row, [t.tree]) for row in deleted} - {(None,)}
        if not _children(oracle, before.base, gone):
            return
        if t.rules and t.tree_deletes == "RESTRICT" and _takes_unique_value(oracle, plan, deleted):
            yield "with rules, RESTRICT needs the deletes last and a unique value needs them first"
        taken = {oracle.indexed(row, [t.tree]) for row in _children(oracle, plan.result, gone)}
        if t.tree_deletes == "CASCADE" and _children(oracle, plan.result, taken - {(None,)}):
            yield "a delete's cascade would take a row that stays and is a parent"


def _passes_between_statements(
    oracle: Oracle, plan: Plan, write: Write, columns: tuple[str, ...]
) -> bool:
    """Whether one statement gives a value up and another takes it.

    Rules make a statement of each kind of write, and postgres_fdw makes one of each row.
    """
    t = oracle.case.traits
    if t.storage("local").elsewhere:
        apart = [w for w in plan.writes if w is not write]
    else:
        apart = [w for w in plan.writes if t.rules and not (write.new and w.old)]
    taken = {oracle.indexed(w.new, columns) for w in apart if w.new}
    return not t.deferred and oracle.indexed(write.old or {}, columns) in taken


def _children(oracle: Oracle, rows: list[Row], parents: Set[object]) -> list[Row]:
    return [row for row in rows if oracle.indexed(row, ["parent"]) in parents]


def _takes_unique_value(oracle: Oracle, plan: Plan, deleted: list[Row]) -> bool:
    """Whether a row of the result has an entry in a unique index that a deleted row had."""
    return any(
        {oracle.indexed(row, columns) for row in deleted}
        & {oracle.indexed(row, columns) for row in plan.result}
        for columns in oracle.case.unique.values()
    )


def _giving_up(oracle: Oracle, plan: Plan, columns: tuple[str, ...]) -> Iterator[Write]:
    for write in plan.writes:
        if write.old and (not write.new or oracle.differing(write.old, write.new, columns)):
            yield write


def _tree_acts(oracle: Oracle, plan: Plan, rows: list[Row]) -> bool:
    """Whether any of the rows has as its parent a value that some row gives up."""
    column = (oracle.case.traits.tree or "",)
    going = {oracle.indexed(write.old or {}, column) for write in _giving_up(oracle, plan, column)}
    return any(oracle.indexed(row, ["parent"]) in going - {(None,)} for row in rows)
