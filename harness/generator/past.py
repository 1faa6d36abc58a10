"""Takes a tracked side through its history, and checks its tracking afterwards."""

import time
from dataclasses import dataclass

from psycopg import sql

from harness.generator import schema
from harness.generator.calls import named
from harness.generator.case import Case, Row
from harness.generator.histories import HISTORIES, History
from harness.generator.judge import Finding, Findings
from harness.generator.rig import Rig
from harness.generator.rows import Rows

_SPARE_ID = 1500
"""No row has a number from here on, for as many as a case has."""


@dataclass(frozen=True)
class Past:
    """That of one side, which must be tracked."""

    rig: Rig
    case: Case
    side: str

    @property
    def history(self) -> History:
        return HISTORIES[self.case.traits.history(self.side) or ""]

    def live(self) -> None:
        """Fills `base`, which is empty."""
        t, relation = self.case.traits, self.case.traits.storage(self.side).relation
        otherwise = {"seed": t.seed} if t.tracked_otherwise and self.side == "local" else {}
        track = f"SELECT recon.track('{relation}'{named(self.case.description | otherwise)}"
        words = {"track": f"{track})", "track_later": f"{track}, build => false)", "rel": relation}
        self.rig.session(self.side).run(schema.insert(self.case, self._decoys))
        for step in self.history.steps:
            if step.startswith("<"):
                getattr(self, f"_{step.strip('<>')}")()
                continue
            role = "rival" if step.startswith("rival: ") else "caller"
            statement = step.removeprefix("rival: ").format(writes=self._writes(), **words)
            self.rig.session(self.side, role).run(statement)

    def audit(self) -> Findings:
        """After whatever has been written, a refresh must store what a new build does."""
        session = self.rig.session(self.side)

        def stored(rebuild: bool) -> bytes:
            session.run(f"SELECT recon.refresh(rebuild => {rebuild})")
            pages = session.read("SELECT slot, data FROM recon.tracking WHERE slot > 0")
            pages.sort(key=lambda page: bin(page["slot"]))
            return b"".join(page["data"][1:] for page in pages if page["data"][0] == 0)

        session.warnings.clear()
        if stored(rebuild=False) != stored(rebuild=True):
            yield Finding("tracking", f"the {self.side} checksums are not those of the rows")
        yield from (Finding("tracking", warning) for warning in session.warnings)

    @property
    def _own(self) -> list[Row]:
        return Rows(self.case).of(self.side)

    @property
    def _decoys(self) -> list[Row]:
        other = "remote" if self.side == "local" else "local"
        return Rows(self.case, spelt_for=self.side).of(other)

    def _writes(self) -> str:
        """SQL that writes only the rows that differ from the decoys, unless it reloads."""
        case, way, own, decoys = self.case, self.history.way, self._own, self._decoys
        if way == "reload":
            return f"DELETE FROM base; {schema.insert(case, own)}"
        gone, new = [r for r in decoys if r not in own], [r for r in own if r not in decoys]
        # An identity that is GENERATED ALWAYS cannot be updated.
        updates = case.traits.sequence != "always"
        if way == "keys" and updates:
            pairs = list(zip(gone, new, strict=False))
        else:
            pairs = [(a, b) for a in gone for b in new if updates and _where(a) == _where(b)]
        gone = [row for row in gone if row not in [old for old, _ in pairs]]
        new = [row for row in new if row not in [row for _, row in pairs]]

        def table(row: Row) -> str:
            return f"base_{row['zone']}" if way == "partitions" else "base"

        statements = [f"DELETE FROM {table(row)} WHERE {_where(row)}" for row in gone]
        if way == "keys":
            # Each first takes a key that no row wants.
            for index, (old, row) in enumerate(pairs):
                spare = old | {"id": Rows(case).row(self.side, _SPARE_ID + index)["id"]}
                statements.append(f"UPDATE base SET {_set(spare)} WHERE {_where(old)}")
                pairs[index] = spare, row
        for old, row in pairs:
            statements.append(
                {
                    "merge": f"""MERGE INTO base USING (SELECT) AS once ON {_where(old)}
                        WHEN MATCHED THEN UPDATE SET {_set(row)}""",
                    "upsert": f"""{schema.insert(case, [row])}
                        ON CONFLICT ({", ".join(case.key)}) DO UPDATE SET {_set(row)}""",
                }.get(way, f"UPDATE {table(old)} SET {_set(row)} WHERE {_where(old)}")
            )
        statements += [schema.insert(case, [row], table(row)) for row in new]
        return ";\n".join(statements) or "SELECT"

    def _copy(self) -> None:
        command = f"COPY base ({', '.join(self.case.written)}) FROM STDIN"
        self.rig.transcript.append(f"-- {command}: {self._own}")
        with self.rig.session(self.side).connection.cursor().copy(command) as copy:
            for row in self._own:
                copy.write_row([*row.values()])

    def _replicate(self) -> None:
        """The database of the side's shard, which it has no other use for, is the publisher."""
        shard = f"{self.side}_shard"
        publisher, subscriber = self.rig.session(shard), self.rig.session(self.side)
        for statement in schema.table(self.case, self.side):
            publisher.run(statement)
        publisher.run(schema.insert(self.case, self._decoys))
        publisher.run("CREATE TABLE done (); CREATE PUBLICATION everything FOR ALL TABLES")
        subscriber.run("CREATE TABLE done ()")
        subscriber.run(f"""CREATE SUBSCRIPTION everything CONNECTION '{self.rig.conninfo[shard]}'
            PUBLICATION everything WITH (copy_data = false)""")
        try:
            publisher.run(f"{self._writes()}; INSERT INTO done DEFAULT VALUES")
            deadline = time.monotonic() + 60
            while not subscriber.read("SELECT 1 FROM done"):
                if time.monotonic() > deadline:
                    raise TimeoutError("the subscriber has not applied the writes")
                time.sleep(0.01)
        finally:
            subscriber.run("DROP SUBSCRIPTION everything")

    def _crash(self) -> None:
        self.rig.crash(self.side, as_standby=False)

    def _promote(self) -> None:
        self.rig.crash(self.side, as_standby=True)

    def _restore(self) -> None:
        self.rig.transcript.append("-- the schema public is dumped, dropped and restored")
        server = self.rig.servers[self.side]
        dump = server.client("pg_dump", "--schema=public", dbname=self.side)
        server.psql(f"DROP SCHEMA public CASCADE;\n{dump}", dbname=self.side)


def expected_use(case: Case) -> str:
    """Whose tracking the first run must use."""
    t = case.traits
    local, remote = (
        name is not None and HISTORIES[name].keeps_up for name in (t.tracked, t.tracked_remote)
    )
    # Rows take the caller's form, which the remote tracking may not have.
    remote &= all(("sparsevec" in kind.local) == ("sparsevec" in kind.remote) for kind in t.vectors)
    if remote:
        return "both" if local and not t.tracked_otherwise else "remote"
    return "local" if local else "none"


def _where(row: Row) -> str:
    return f"id IS NOT DISTINCT FROM {sql.quote(row['id'])} AND zone = {row['zone']}"


def _set(row: Row) -> str:
    return ", ".join(f"{name} = {sql.quote(value)}" for name, value in row.items())
