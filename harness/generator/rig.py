"""Two servers with the databases that every case uses, and sessions that keep a transcript."""

import textwrap
from contextlib import ExitStack
from typing import Any

from psycopg.errors import Diagnostic
from psycopg.pq import TransactionStatus

from harness import cache
from harness.generator.filters import SHARD_ROLE, TENANT
from harness.servers import HOST, PASSWORD, Server

# Nothing here takes long, so a statement that does is stuck. A long run bloats the catalogs.
_SETTINGS = {"statement_timeout": "60s", "autovacuum_naptime": "5s", "jit": "off"}
_SETTINGS |= {"wal_level": "logical", "wal_retrieve_retry_interval": "10ms"}
_SETTINGS |= {"max_prepared_transactions": "1"}
_EXTENSIONS = ("citext", "dblink", "postgres_fdw")
# Only the private 15 is built with ICU.
_PARTICULAR = {
    15: """CREATE EXTENSION postgis SCHEMA extensions; CREATE COLLATION extensions.nocase
        (provider = icu, locale = 'und-u-ks-level2', deterministic = false)""",
    18: "CREATE EXTENSION vector SCHEMA extensions",
}
_WIPE = """DROP PUBLICATION IF EXISTS everything; DROP SCHEMA public CASCADE;
    CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC"""


class Session:
    """A connection. `run` adds to the transcript, and `read` is for looking on unrecorded."""

    def __init__(self, server: Server, database: str, name: str, transcript: list[str]) -> None:
        self.connection = server.connect(database)
        self.warnings: list[str] = []
        self._name = name
        self._transcript = transcript
        self.connection.add_notice_handler(self._hear)

    def run(self, statement: str, shown: str | None = None) -> list[dict[str, Any]]:
        """Runs a statement, which the transcript has as `shown` if that is given."""
        heading = f"-- {self._name}"
        if heading != next((line for line in self._transcript[::-1] if line[:2] == "--"), None):
            self._transcript.append(heading)
        first, _, rest = (shown or f"{statement};").partition("\n")
        self._transcript.append(f"{first}\n{textwrap.indent(textwrap.dedent(rest), '  ')}".strip())
        return self.read(statement)

    def read(self, query: str) -> list[dict[str, Any]]:
        """The rows of a query, if it has any."""
        cursor = self.connection.execute(query)
        names = [column.name for column in cursor.description or []]
        return [dict(zip(names, row, strict=True)) for row in cursor] if names else []

    def end_transaction(self) -> None:
        """Rolls back the transaction, if one is open."""
        if self.connection.info.transaction_status != TransactionStatus.IDLE:
            self.run("ROLLBACK")

    def _hear(self, notice: Diagnostic) -> None:
        if notice.severity == "WARNING":
            self.warnings.append(f"{notice.message_primary} {notice.message_hint or ''}")


class Rig:
    """Runs until `stack` closes. Each side's shard is a database on the other side's server."""

    def __init__(self, stack: ExitStack, major: int, release: str | None = None) -> None:
        self.major = major
        self.release = release
        self.transcript: list[str] = []
        self._stack = stack
        bindir = cache.bindir(major, release)
        ours, theirs = (stack.enter_context(Server(major, _SETTINGS, bindir=bindir)) for _ in "lr")
        self.servers = {
            "local": ours,
            "remote": theirs,
            "local_shard": theirs,
            "remote_shard": ours,
        }
        self._sessions: dict[tuple[str, str], Session] = {}
        self._used: set[str] = set()
        for server in ours, theirs:
            self._prepare(server)
        for database, server in self.servers.items():
            server.psql(f"""CREATE DATABASE {database};
                ALTER DATABASE {database} SET search_path = public, extensions""")
        for side in "local", "remote":
            self._link_to_shard(side)
        self.conninfo = {name: server.conninfo(name) for name, server in self.servers.items()}

    def session(self, database: str, role: str = "caller") -> Session:
        """The connection of that name, opened when first asked for."""
        self._used.add(database)
        if (database, role) not in self._sessions:
            name = f"{role}, in the database {database}"
            session = Session(self.servers[database], database, name, self.transcript)
            self._stack.callback(session.connection.close)
            self._sessions[database, role] = session
        return self._sessions[database, role]

    def wipe(self) -> None:
        """Removes what the last case left."""
        for session in self._sessions.values():
            session.end_transaction()
        for database in list(self._used):
            self.session(database).read(_WIPE)
        self._used.clear()
        self.transcript.clear()

    def crash(self, database: str, as_standby: bool) -> None:
        """Has that database's server recover from a crash. Every session is opened anew."""
        self.transcript.append(f"-- the server crashes{', and is promoted' * as_standby}")
        self.servers[database].crash(as_standby)
        while self._sessions:
            self._sessions.popitem()[1].connection.close()

    def crashes(self) -> list[str]:
        """What the servers' logs say of crashes."""
        return [line for server in set(self.servers.values()) for line in server.crashes()]

    def _prepare(self, server: Server) -> None:
        server.psql(
            f"""CREATE ROLE {SHARD_ROLE} LOGIN PASSWORD '{PASSWORD}'
                IN ROLE pg_read_all_data, pg_write_all_data;
            CREATE SCHEMA extensions;
            {"".join(f"CREATE EXTENSION {name} SCHEMA extensions;" for name in _EXTENSIONS)}
            {_PARTICULAR[self.major]};
            CREATE TYPE extensions.mood AS ENUM ('calm', 'cross');
            CREATE EXTENSION robust_recon""",
            dbname="template1",
        )

    def _link_to_shard(self, side: str) -> None:
        port = self.servers[f"{side}_shard"].port
        shipped = f", extensions 'citext, {'postgis' if self.major == 15 else 'vector'}'"
        script = f"ALTER DATABASE {side} SET app.tenant = '{TENANT}';"
        for name, options in ("shard", ""), ("shard_with_extensions", shipped):
            script += f"""CREATE SERVER {name} FOREIGN DATA WRAPPER postgres_fdw
                    OPTIONS (host '{HOST}', port '{port}', dbname '{side}_shard'{options});
                CREATE USER MAPPING FOR PUBLIC SERVER {name}
                    OPTIONS (user '{SHARD_ROLE}', password '{PASSWORD}');"""
        self.servers[side].psql(script, dbname=side)
