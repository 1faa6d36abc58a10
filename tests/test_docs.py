"""Every `sql` block of the README and the docs runs, in order, on fresh databases for each page.

Each block starts on the local side, and a line `-- on the remote side` or `-- on the local side`
switches. A block after `<!-- needs: EXTENSION -->` runs only where that extension can be had.
`test_citus` runs the one that needs Citus.
"""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from harness.servers import HOST, Server

ROOT = Path(__file__).parent.parent
FIXTURE = Path(__file__).with_name("docs_fixture.sql")
BLOCK = re.compile(
    r"^(?: *<!-- needs: (?P<needs>[\w, ]+?) -->\s*\n)? *```sql\n(?P<sql>.*?)^ *```", re.M | re.S
)
PAGES = [
    page
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]
SWITCH = re.compile(r"^ *-- on the (local|remote) side\b.*$", re.M | re.I)
AVAILABLE = {15: {"pg_cron", "postgis"}, 18: {"vector"}}
CRON = {
    "shared_preload_libraries": "pg_cron",
    "cron.database_name": "app",
    "cron.use_background_workers": "on",
}
REPAIRED = {
    ("recipes.md", 18): [
        """SELECT id, name, document, e.cmetadata, embedding::real[] FROM langchain_pg_embedding e
           LEFT JOIN langchain_pg_collection ON uuid = collection_id ORDER BY id""",
        """SELECT node_id, text, metadata_, text_search_tsv, embedding::real[]
           FROM data_docs ORDER BY node_id""",
    ]
}
"""Queries on which the sides agree once a page has run, up to drift in the last column."""

Servers = dict[str, Server]


@pytest.fixture(scope="module", params=AVAILABLE, ids=lambda major: f"pg{major}")
def servers(request: pytest.FixtureRequest) -> Iterator[Servers]:
    settings = {"statement_timeout": "60s"}
    cron = CRON if "pg_cron" in AVAILABLE[request.param] else {}
    with ExitStack() as stack:
        yield {
            "local": stack.enter_context(Server(request.param, settings | cron)),
            "remote": stack.enter_context(Server(request.param, settings | cron)),
        }


def to_loopback(sql: str, port: int) -> str:
    """Points the docs' example host at the remote server, and fails if any other host is named."""
    sql = re.sub(
        r"host 'db1\.example\.com',\s+port '5432'", f"host '{HOST}', port '{port}'", sql
    ).replace("host=db1.example.com port=5432", f"host={HOST} port={port}")
    hosts = re.findall(r"(?:\bhost(?:addr)?(?:\s+'|\s*=)|postgres(?:ql)?://)([^\s']*)", sql)
    assert set(hosts) <= {HOST}, "an example names a host that the test cannot stand in for"
    return sql


def blocks(page: str, major: int) -> list[tuple[set[str], str]]:
    """The blocks that can run on a major version, each with the extensions that it needs."""
    found = [
        (set(re.findall(r"\w+", match["needs"] or "")), match["sql"])
        for match in BLOCK.finditer(page)
    ]
    found = [(needs, sql) for needs, sql in found if needs != {"citus"}]
    assert all(any(needs <= has for has in AVAILABLE.values()) for needs, _ in found)
    return [(needs, sql) for needs, sql in found if needs <= AVAILABLE[major]]


def script(sqls: list[str], servers: Servers) -> str:
    """One psql script, which reconnects only to change sides so that a session's state lasts."""
    lines, current = [], "local"
    for sql in sqls:
        parts = ["local", *SWITCH.split(sql)]
        for side, text in zip(parts[::2], parts[1::2], strict=True):
            if text.strip() and side.lower() != current:
                current = side.lower()
                lines.append(f'\\connect "{servers[current].conninfo("app")}"')
            lines.append(text)
    # The fixture has made the extensions, so that a page need not begin with them.
    text = re.sub(r"CREATE EXTENSION (?!IF)", "CREATE EXTENSION IF NOT EXISTS ", "\n".join(lines))
    return to_loopback(text, servers["remote"].port)


def prepare(servers: Servers, page_script: str, needs: set[str]) -> None:
    """Makes the database `app` anew on both sides."""
    creates = {
        "role": r"(ROLE|USER) recon\b",
        "server": r'SERVER "?primary',
        "table": r"TABLE items\b",
    }
    for name, server in servers.items():
        server.psql(r"""
            DROP DATABASE IF EXISTS app WITH (FORCE);
            SELECT format('DROP ROLE %I', rolname) FROM pg_roles WHERE oid >= 16384 \gexec
            CREATE DATABASE app""")
        variables: dict[str, object] = {
            f"page_creates_{what}": bool(re.search(f"CREATE {pattern}", page_script))
            for what, pattern in creates.items()
        }
        variables |= {
            "is_local": name == "local",
            "has_vector": "vector" in AVAILABLE[server.major],
            "remote_port": servers["remote"].port,
        }
        server.psql(
            FIXTURE.read_text() + "".join(f"CREATE EXTENSION IF NOT EXISTS {e};" for e in needs),
            *(f"--set={variable}={value}" for variable, value in variables.items()),
            dbname="app",
        )


def rows(server: Server, query: str) -> list[tuple[Any, ...]]:
    with server.connect("app") as connection:
        return connection.execute(query).fetchall()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(servers: Servers, page: Path, tmp_path: Path) -> None:
    runnable = blocks(page.read_text(), servers["local"].major)
    page_script = script([sql for _, sql in runnable], servers)
    prepare(servers, page_script, {name for needs, _ in runnable for name in needs})
    starts = {server: server.log_size() for server in servers.values()}
    servers["local"].psql(page_script, "--echo-errors", dbname="app", cwd=tmp_path)
    assert [line for server, start in starts.items() for line in server.crashes(start)] == []
    for query in REPAIRED.get((page.name, servers["local"].major), []):
        local, remote = (rows(server, query) for server in servers.values())
        assert [row[:-1] for row in local] == [row[:-1] for row in remote]
        assert max(math.dist(a[-1], b[-1]) for a, b in zip(local, remote, strict=True)) < 1e-5


def test_the_readme_has_examples() -> None:
    assert ROOT / "README.md" in PAGES
