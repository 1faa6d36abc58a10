"""The servers that all tests share, each started when first needed."""

from contextlib import ExitStack

import psycopg

from harness import cache
from harness.servers import PASSWORD, Server
from support.sides import Side, eventually

WRITER = "writer"
READER = "reader"
"""Two roles that can log in to every server and start with no other privilege."""

EXTENSION = "robust_recon"
SHARED = "shared"
OLDEST_STOCK = 14
"""The extension is not built for it."""

_SETTINGS = {"statement_timeout": "120s", "autovacuum": "off", "max_wal_size": "4GB"}
_OPTIONAL = {15: "postgis", 16: "vector", 18: "vector"}


def accepts_connections(server: Server) -> bool:
    """Whether a server is up, and not recovering from a crash."""
    try:
        server.connect().close()
    except psycopg.OperationalError:
        return False
    return True


class Cluster:
    """Servers by major version and name, each with one database that is wiped between tests."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._servers: dict[tuple[int, str, str | None], Server] = {}
        self._log_read: dict[Server, int] = {}

    def server(self, major: int, name: str, release: str | None = None) -> Server:
        """A running server, with this checkout's extension or that of a release."""
        if (major, name, release) not in self._servers:
            bindir = cache.bindir(major, release)
            server = self._stack.enter_context(Server(major, _SETTINGS, bindir=bindir))
            self._log_read[server] = 0
            # The other extensions get a schema of their own, since they may be installed anywhere.
            server.psql(f"""
                CREATE ROLE {WRITER} LOGIN PASSWORD '{PASSWORD}';
                CREATE ROLE {READER} LOGIN PASSWORD '{PASSWORD}';
                CREATE DATABASE {SHARED};
                ALTER DATABASE {SHARED} SET search_path = public, extensions;
                \\connect {SHARED}
                CREATE SCHEMA extensions;
                GRANT USAGE ON SCHEMA extensions TO PUBLIC;
                CREATE SCHEMA real_data""")
            if major in _OPTIONAL:
                server.psql(f"CREATE EXTENSION {_OPTIONAL[major]} SCHEMA extensions", dbname=SHARED)
            if name == "local":
                server.psql("CREATE EXTENSION dblink SCHEMA extensions", dbname=SHARED)
            self._servers[major, name, release] = server
        return self._servers[major, name, release]

    def side(self, major: int, name: str, release: str | None = None) -> Side:
        """A connection to the shared database, of which only the schema `real_data` is kept."""
        side = Side(self.server(major, name, release), SHARED)
        side.run("SELECT pg_terminate_backend(pid) FROM unnest(%s::int[]) AS pid", side.visitors())
        for drop in side.column("""
            SELECT format('DROP SERVER %I CASCADE', srvname) FROM pg_foreign_server
            UNION ALL
            SELECT format('DROP SCHEMA %I CASCADE', nspname) FROM pg_namespace
            WHERE nspname !~ '^(pg_.*|information_schema|recon|extensions|real_data)$'"""):
            side.run(drop)
        side.run("CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC")
        if release != cache.MANAGED and major != OLDEST_STOCK:
            side.run(f"CREATE EXTENSION IF NOT EXISTS {EXTENSION}")
        side.notices.clear()
        return side

    def crashes(self) -> list[str]:
        """What the logs say of crashes since the last call. Waits for recovery from them."""
        found = []
        for server, start in self._log_read.items():
            self._log_read[server] = server.log_size()
            if lines := server.crashes(start):
                found += lines
                _await_recovery(server)
        return found


def _await_recovery(server: Server) -> None:
    eventually(lambda: accepts_connections(server), "the server has recovered")
