"""Connections to the two sides."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import pytest
from psycopg import sql
from psycopg.errors import Diagnostic
from psycopg.rows import dict_row

from harness.proxy import Proxy
from harness.servers import HOST, PASSWORD, SUPERUSER, Server

T = TypeVar("T")
Record = dict[str, Any]

PATIENCE = 30
"""Seconds after which something that should be prompt counts as hung."""

_LIVE_FUNCTIONS = ("diff", "fetch_missing", "sync", "push", "measure")


def only(*majors: int) -> pytest.MarkDecorator:
    """Runs a test on these major versions alone."""
    return pytest.mark.parametrize("major", majors)


both_protocols = pytest.mark.usefixtures("protocol")
"""Runs a test once under each protocol."""


def eventually(condition: Callable[[], object], what: str) -> None:
    """Waits for a condition, and fails the test if it does not come about."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.01)


def in_background(work: Callable[[], T]) -> Future[T]:
    """Starts work on a thread of its own."""
    executor = ThreadPoolExecutor(1)
    future = executor.submit(work)
    executor.shutdown(wait=False)
    return future


def during(side: "Side", change: str, work: Callable[[], T]) -> T:
    """The result of work that has to wait for a change, which then commits."""
    holder, watcher = side.session(), side.session()
    holder.run(f"BEGIN; {change}")
    run = in_background(work)
    try:
        eventually(watcher.blocked, "the run waits for the change")
    finally:
        holder.run("COMMIT")
    return run.result(PATIENCE)


def text_of(message: Diagnostic) -> str:
    """All that an error or a notice says."""
    parts = [message.message_primary, message.message_detail, message.message_hint]
    return "\n".join(filter(None, [*parts, message.context, message.internal_query]))


class Notice(NamedTuple):
    """A message from the server that is no error."""

    severity: str | None
    text: str


class Side:
    """One connection, and the notices that it got.

    With a `protocol`, `call` makes each live run use it, and asserts that it did.
    """

    def __init__(self, server: Server, dbname: str, user: str = SUPERUSER) -> None:
        self.server = server
        self.dbname = dbname
        self.connection = server.connect(dbname, user)
        self.pid = self.connection.info.backend_pid
        self.protocol: str | None = None
        self.notices: list[Notice] = []
        self.connection.add_notice_handler(
            lambda notice: self.notices.append(Notice(notice.severity, text_of(notice)))
        )
        self._sessions: list[Side] = []

    def session(self, user: str = SUPERUSER) -> "Side":
        """Another connection to the same database, which closes with this one."""
        self._sessions.append(Side(self.server, self.dbname, user))
        self._sessions[-1].protocol = self.protocol
        return self._sessions[-1]

    def close(self) -> None:
        """Ends this connection and its sessions."""
        for session in self._sessions:
            session.close()
        self.connection.close()

    def conninfo(self, user: str = SUPERUSER, proxy: Proxy | None = None) -> str:
        """How another server reaches this database."""
        return self.server.conninfo(self.dbname, user, proxy.port if proxy else None)

    def run(self, statement: str, *parameters: object) -> None:
        """Runs a statement, or several if there are no parameters."""
        self.connection.execute(statement, parameters or None)

    def rows(self, query: str, *parameters: object) -> list[tuple[Any, ...]]:
        """The rows of a query."""
        return self.connection.execute(query, parameters or None).fetchall()

    def column(self, query: str, *parameters: object) -> list[Any]:
        """The first column of a query."""
        return [row[0] for row in self.rows(query, *parameters)]

    def value(self, query: str, *parameters: object) -> Any:
        """The one value of a query."""
        ((value,),) = self.rows(query, *parameters)
        return value

    def records(self, query: str) -> list[Record]:
        """The rows of a query, by column name."""
        return self.connection.cursor(row_factory=dict_row).execute(query).fetchall()

    def call(self, function: str, /, *positional: object, **named: object) -> list[Record]:
        """The rows that a function of the extension returns."""
        query = f"SELECT * FROM {invocation(function, *positional, **named)}"
        if not (self.protocol and function in _LIVE_FUNCTIONS):
            return self.records(query)
        self.run(f"SET recon.protocol = {self.protocol}")
        rows = self.records(query)
        report = rows[0] if function == "measure" else self.one("last_run")
        assert report["details"]["protocol"] == self.protocol
        return rows

    def one(self, function: str, /, *positional: object, **named: object) -> Record:
        """The one row that a function of the extension returns."""
        (record,) = self.call(function, *positional, **named)
        return record

    def sketch(self, rel: str = "items", **named: Any) -> str:
        """The text of a table's sketch."""
        return str(self.value(f"SELECT {invocation('sketch_table', rel, **named)}"))

    def contents(self, rel: str = "items") -> list[str]:
        """Every row as text, in an order that depends on the rows alone."""
        return sorted(self.column(f"SELECT whole_row::text FROM {rel} AS whole_row"))

    def said(self, severity: str) -> str:
        """The text of all notices of one severity so far."""
        return "\n".join(notice.text for notice in self.notices if notice.severity == severity)

    def visitors(self) -> list[int]:
        """The backends in this database that no test opened."""
        return self.column(
            """SELECT pid FROM pg_stat_activity WHERE datname = current_database()
               AND backend_type = 'client backend' AND pid <> ALL (%s)""",
            [self.pid, *(session.pid for session in self._sessions)],
        )

    def blocked(self) -> list[int]:
        """The backends in this database that wait for a lock."""
        return self.column(
            """SELECT pid FROM pg_stat_activity
               WHERE datname = current_database() AND wait_event_type = 'Lock'"""
        )

    def lock(self, rel: str = "items") -> "Side":
        """A session that keeps every reader of a table waiting until it commits."""
        holder = self.session()
        holder.run(f"BEGIN; LOCK TABLE {rel}")
        return holder

    def add_server(
        self, name: str, target: "Side", wrapper: str, user: str, proxy: Proxy | None = None
    ) -> None:
        """Creates a foreign server on which every role logs in as `user`."""
        port = proxy.port if proxy else target.server.port
        self.run(f"""
            CREATE SERVER "{name}" FOREIGN DATA WRAPPER {wrapper}
                OPTIONS (host '{HOST}', port '{port}', dbname '{target.dbname}');
            CREATE USER MAPPING FOR PUBLIC SERVER "{name}"
                OPTIONS (user '{user}', password '{PASSWORD}')""")


def invocation(function: str, /, *positional: object, **named: object) -> str:
    """SQL that calls a function of the extension. Arguments are literals, unless `sql.SQL`."""

    def render(value: object) -> str:
        return value.as_string() if isinstance(value, sql.SQL) else sql.quote(value)

    arguments = [*map(render, positional), *(f'"{k}" => {render(v)}' for k, v in named.items())]
    return f"recon.{function}({', '.join(arguments)})"


@dataclass(frozen=True)
class Pair:
    """The two sides, and what the local one gives as `peer`."""

    local: Side
    remote: Side
    peer: str

    @classmethod
    def of(cls, local: Side, remote: Side) -> "Pair":
        """Two sides that talk directly, as superusers."""
        return cls(local, remote, remote.conninfo())

    def run(self, statement: str) -> None:
        """Runs a statement on both sides."""
        self.local.run(statement)
        self.remote.run(statement)

    def through(self, proxy: Proxy) -> "Pair":
        """The same sides, with a proxy between them."""
        return Pair(self.local, self.remote, self.remote.conninfo(proxy=proxy))

    def acting_as(self, local: str, remote: str) -> "Pair":
        """The same databases, used by other roles."""
        sides = self.local.session(local), self.remote.session(remote)
        return Pair(*sides, self.remote.conninfo(remote))
