"""Shows the demo's narration, and each SQL statement and command with its result."""

import re
import shlex
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from typing import Any

import psycopg

from harness import cache, client

_SHOWN_ROWS = 6


def heading(text: str) -> None:
    print("\n" + (f"\033[1m{text}\033[0m" if sys.stdout.isatty() else f"== {text}"), flush=True)


def say(text: str) -> None:
    print("\n" + textwrap.fill(text, 96), flush=True)


def shell(*arguments: str, **variables: str) -> int:
    """Shows a run of the client, and returns its exit status."""
    print(f"\n$ robust-recon {shlex.join(arguments)}", flush=True)
    command = [str(cache.client()), *arguments]
    return subprocess.run(command, env=client.environment(**variables), check=False).returncode


@dataclass(frozen=True)
class Session:
    """A connection that prints what it runs, much as psql would."""

    prompt: str
    connection: psycopg.Connection[Any]

    def run(self, statement: str, **variables: str) -> list[tuple[Any, ...]]:
        """Runs the statement, with each `:'name'` bound to the variable of that name."""
        cursor = self._execute(statement, variables)
        if cursor.description is None:
            print(f"  {cursor.statusmessage}")
            return []
        rows = cursor.fetchall()
        _print_table([column.name for column in cursor.description], rows)
        return rows

    def gset(self, statement: str) -> str:
        """The one value that the statement returns, which is not printed."""
        [(value,)] = self._execute(statement, {}, ending=" \\gset")
        return str(value)

    def _execute(
        self, statement: str, variables: dict[str, str], ending: str = ";"
    ) -> psycopg.Cursor[Any]:
        statement = textwrap.dedent(statement).strip()
        prompt = f"{self.prompt}=# "
        shown = statement.replace("\n", "\n" + " " * len(prompt))
        print(f"\n{prompt}{shown}{ending}", flush=True)
        bound = re.sub(r":'(\w+)'", r"%(\1)s", statement.replace("%", "%%"))
        return self.connection.execute(bound, variables)


def _print_table(names: list[str], rows: list[tuple[Any, ...]]) -> None:
    entries = [names, *([_entry(value) for value in row] for row in rows[:_SHOWN_ROWS])]
    widths = [max(map(len, column)) for column in zip(*entries, strict=True)]
    lines = [" | ".join(map(str.ljust, row, widths)).rstrip() for row in entries]
    lines.insert(1, "-+-".join("-" * width for width in widths))
    if len(rows) > _SHOWN_ROWS:
        lines.append(f"... ({len(rows)} rows)")
    print(textwrap.indent("\n".join(lines), "  "))


def _entry(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.3g}" if isinstance(value, float) else str(value)
