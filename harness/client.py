"""Runs `robust-recon`, where none of libpq's defaults can lead it to another server."""

import json
import re
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
from psycopg.pq import DiagnosticField

from harness import cache
from harness.servers import client_environment

_SAID = re.compile(r"^(notice|warning|error): (.*?)(?: \[(\w{5})\])?(?:\nhint: (.*))?$", re.M)
_SWITCHES = {"inserts": "--no-inserts", "updates": "--no-updates"}


def environment(**variables: str | Path) -> dict[str, str]:
    """One in which the default host, the password file and the service files are not there."""
    nowhere = str(cache.CACHE / "client/nowhere")
    files = dict.fromkeys(("HOME", "PGHOST", "PGPASSFILE", "PGSYSCONFDIR"), nowhere)
    inherited = {name: value for name, value in client_environment().items() if "COLOR" not in name}
    return inherited | files | {name: str(value) for name, value in variables.items()}


def start(*arguments: str | Path, **variables: str | Path) -> subprocess.Popen[str]:
    """A run with these arguments and environment variables, whose outputs are pipes."""
    return subprocess.Popen(
        [cache.client(), *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        env=environment(**variables),
    )


@dataclass(frozen=True)
class Answer:
    """What a run printed, and its exit status."""

    status: int
    out: str
    err: str

    @classmethod
    def of(cls, process: subprocess.Popen[str], patience: float | None = None) -> "Answer":
        """Waits for a run to end, and ends it if it outlasts `patience` seconds."""
        with process:
            try:
                out, err = process.communicate(timeout=patience)
            finally:
                process.kill()
        return cls(process.returncode, out, err)

    @property
    def notices(self) -> list[tuple[str, str]]:
        """The severity and the text of each notice and warning."""
        said = [(level, f"{text}\n{hint}") for level, text, _, hint in _SAID.findall(self.err)]
        return [(level.upper(), text) for level, text in said if level != "error"]

    def records(self) -> list[dict[str, Any]]:
        """The lines of JSON, less `table`. A failure is raised as a server's error would be."""
        for level, message, sqlstate, hint in _SAID.findall(self.err):
            if level == "error" and self.status == 2:
                fields = {
                    DiagnosticField.SQLSTATE: sqlstate,
                    DiagnosticField.MESSAGE_PRIMARY: message,
                    DiagnosticField.MESSAGE_HINT: hint,
                }
                info = {int(field): text.encode() or None for field, text in fields.items()}
                raise psycopg.errors.lookup(sqlstate)(message, info=info)
        if self.status not in (0, 1):
            raise RuntimeError(f"robust-recon exited with {self.status}:\n{self.err}")
        lines = map(json.loads, self.out.splitlines())
        return [{name: value for name, value in line.items() if name != "table"} for line in lines]


def run(*arguments: str | Path, **variables: str | Path) -> Answer:
    """A run to its end."""
    return Answer.of(start(*arguments, **variables))


def options(arguments: Mapping[str, object]) -> list[str]:
    """The named arguments of `recon.sync` as options."""
    words = []
    for name, value in arguments.items():
        option = "--source-table" if name == "remote_rel" else f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            words += [_SWITCHES.get(name, option)] if value != (name in _SWITCHES) else []
        elif value is not None or name == "max_fraction":
            words.append(f"{option}={1 if value is None else value}")
    return words


def call(
    command: str, source: str, target: str, table: str, arguments: Mapping[str, object]
) -> Answer:
    """A run with the named arguments of the SQL function of the same name, for its records."""
    return run(command, source, target, table, "--format=json", *options(arguments))
