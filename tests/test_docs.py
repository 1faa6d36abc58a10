"""Every `sql` block of the README and the docs runs, in order, on fresh databases for each page.

Each block starts on the local side, and a line `-- on the remote side` or `-- on the local side`
switches. A block after `<!-- needs: EXTENSION -->` runs only where that extension can be had.
`test_citus` runs the one that needs Citus.

A block of `output` right after one is what it must print. In the README and the recipes, a block
without one must print nothing.
"""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from harness.servers import HOST, Server

ROOT = Path(__file__).parent.parent
FIXTURE = Path(__file__).with_name("docs_fixture.sql")
BLOCK = re.compile(
    r"^(?: *<!-- needs: (?P<needs>[\w, ]+?) -->\s*\n)? *```sql\n(?P<sql>.*?)^ *```"
    r"(?:\n\n```output\n(?P<output>.*?)^```)?",
    re.M | re.S,
)
PAGES = [
    page
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]
SHOW_ALL_OUTPUT = ("README.md", "recipes.md")
END_OF_BLOCK = "-- end of block --"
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


class Block(NamedTuple):
    needs: set[str]
    sql: str
    output: str | None


def blocks(page: str, major: int) -> list[Block]:
    """The blocks that can run on a major version."""
    found = [
        Block(set(re.findall(r"\w+", match["needs"] or "")), match["sql"], match["output"])
        for match in BLOCK.finditer(page)
        if match["needs"] != "citus"
    ]
    assert all(any(block.needs <= has for has in AVAILABLE.values()) for block in found)
    return [block for block in found if block.needs <= AVAILABLE[major]]


def trimmed(output: str) -> str:
    return "\n".join(line.rstrip() for line in output.splitlines()).strip("\n")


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
        lines.append(f"\\echo '{END_OF_BLOCK}'")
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
    page_script = script([block.sql for block in runnable], servers)
    prepare(servers, page_script, {name for block in runnable for name in block.needs})
    starts = {server: server.log_size() for server in servers.values()}
    options = "--echo-errors", "--pset=footer=off"
    printed = servers["local"].psql(page_script, *options, dbname="app", cwd=tmp_path)
    for block, output in zip(runnable, printed.split(END_OF_BLOCK)[:-1], strict=True):
        if block.output or page.name in SHOW_ALL_OUTPUT:
            assert trimmed(output) == trimmed(block.output or ""), block.sql
    assert [line for server, start in starts.items() for line in server.crashes(start)] == []
    for query in REPAIRED.get((page.name, servers["local"].major), []):
        local, remote = (rows(server, query) for server in servers.values())
        assert [row[:-1] for row in local] == [row[:-1] for row in remote]
        assert max(math.dist(a[-1], b[-1]) for a, b in zip(local, remote, strict=True)) < 1e-5


def test_the_readme_has_examples() -> None:
    assert ROOT / "README.md" in PAGES
