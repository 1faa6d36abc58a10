"""Compares or repairs by one of the methods, while another session runs the case's race."""

import shlex
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import psycopg
from psycopg import sql

from harness import client
from harness.generator import schema
from harness.generator.case import SIDES, Case
from harness.generator.judge import Record
from harness.generator.rig import Rig, Session
from harness.generator.state import State

_BLOCKS_SOMEONE = """SELECT 1 FROM pg_locks
    WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))"""


@dataclass(frozen=True)
class Reply:
    """The rows of a call or its error, and the warnings of either side."""

    records: list[Record]
    error: psycopg.Error | None
    warnings: list[str]


def call(rig: Rig, case: Case, repair: bool) -> Reply:
    """One call with all that it needs, committed."""
    sessions = [rig.session(side) for side in SIDES]
    for session in sessions:
        session.warnings.clear()
    records, error = [], None
    try:
        method = _by_sketch if case.traits.sketch else _by_client if case.traits.client else _live
        records = method(rig, case, repair)
        for session in sessions:
            if session.connection.info.transaction_status:
                session.run("COMMIT")
    except psycopg.Error as raised:
        error = raised
    for session in sessions:
        session.end_transaction()
    return Reply(records, error, [text for session in sessions for text in session.warnings])


def raced_call(rig: Rig, case: Case, repair: bool) -> tuple[Reply, State]:
    """The call, and the state that the race would have left on its side without it."""
    t = case.traits
    rival = rig.session(schema.home(case, t.race_side), "rival")

    def race() -> State:
        rival.run("BEGIN")
        rival.run(schema.race(case))
        return State.read(rival, case, t.race_side)

    if t.race_timing == "earlier":
        rig.session(t.race_side).run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        state = race()
        rival.run("COMMIT")
        return call(rig, case, repair), state

    with ThreadPoolExecutor(1) as executor:
        holder = rival if t.race_timing == "pending" else rig.session("remote", "holder")
        try:
            if holder is rival:
                state = race()
            else:
                # Altering it locks any kind of relation, where LOCK TABLE refuses some.
                holder.run(f"BEGIN; {_lock(case)}")
            reply = executor.submit(call, rig, case, repair)
            _await_block(holder, reply)
            if holder is not rival:
                state = race()
                rival.run("COMMIT")
            holder.run("COMMIT")
        finally:
            holder.end_transaction()
        return reply.result(), state


def _lock(case: Case) -> str:
    return f"ALTER TABLE {case.traits.storage('remote').relation} OWNER TO CURRENT_USER"


def _await_block(holder: Session, reply: Future[Reply]) -> None:
    while not reply.done() and not holder.read(_BLOCKS_SOMEONE):
        time.sleep(0.005)


def _live(rig: Rig, case: Case, repair: bool) -> list[Record]:
    t = case.traits
    function, options = ("push" if t.push else "sync", case.options) if repair else ("diff", {})
    side, other = ("remote", "local") if function == "push" else ("local", "remote")
    arguments = case.description | {"remote_rel": t.storage(other).relation, "seed": t.seed}
    caller, protocol = rig.session(side), "stock" if t.stock else "native"
    if not rig.release:
        caller.run(f"SET recon.protocol = {protocol}")
    peer = "peer", rig.conninfo[other]
    records = _on(side, rig, case, function, peer, arguments | options)
    [report] = caller.read("SELECT details FROM recon.last_run()")
    if report["details"].get("protocol", "native") != protocol:
        raise RuntimeError(f"the run was not {protocol}: {report}")
    return records


def _by_client(rig: Rig, case: Case, repair: bool) -> list[Record]:
    t = case.traits
    arguments = case.description | {"remote_rel": t.storage("remote").relation, "seed": t.seed}
    command, options = ("sync", case.options) if repair else ("diff", {})
    table, arguments = t.storage("local").relation, arguments | options
    words = shlex.join([table, *client.options(arguments)])
    rig.transcript.append(f'\\! robust-recon {command} "$REMOTE" "$LOCAL" {words}')
    answer = client.call(command, rig.conninfo["remote"], rig.conninfo["local"], table, arguments)
    rig.session("local").warnings += [text for level, text in answer.notices if level == "WARNING"]
    return answer.records()


def _by_sketch(rig: Rig, case: Case, repair: bool) -> list[Record]:
    t = case.traits
    arguments = named(case.description | {"capacity": case.capacity, "seed": t.seed})
    query = f"SELECT recon.sketch_table('{t.storage('remote').relation}'{arguments}) AS sketch"
    [made] = rig.session("remote").run(query, f"{query} \\gset")
    function, options = ("apply", case.options) if repair else ("decode", {})
    return _on("local", rig, case, function, ("sketch", made["sketch"]), case.filter | options)


def _on(
    side: str,
    rig: Rig,
    case: Case,
    function: str,
    source: tuple[str, str],
    arguments: dict[str, object],
) -> list[Record]:
    """`source` is the first argument, after the psql variable that stands for it."""
    head = f"SELECT * FROM recon.{function}("
    tail = f", '{case.traits.storage(side).relation}'{named(arguments)})"
    variable, value = source
    return rig.session(side).run(head + sql.quote(value) + tail, f"{head}:'{variable}'{tail};")


def named(arguments: dict[str, object]) -> str:
    """Arguments by name, each after a comma."""
    return "".join(f", {name} => {sql.quote(value)}" for name, value in arguments.items())
