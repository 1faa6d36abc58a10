"""What robust_recon is measured against: a bare scan, a full copy, and other ways to diff."""

import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from bench.speed.job import Answer, Job, Link, Rows, Transfer
from harness.layout import Connection
from harness.servers import HOST, SUPERUSER


@dataclass(frozen=True)
class Floor(Job):
    """Reads each vector once: on the remote server, or with `both` on the two at the same time."""

    both: bool = False

    @property
    def label(self) -> str:
        return "floor, both servers at once" if self.both else "floor"

    def run(self, link: Link) -> Rows:
        def scan(connection: Connection, table: str) -> Rows:
            return connection.execute(f"SELECT sum(vector_norm(v)) FROM {table}").fetchall()

        with ThreadPoolExecutor(1) as pool:
            if self.both:
                local = pool.submit(scan, link.local, self.table.name)
                return scan(link.remote, self.table.remote.name) + local.result()
            return scan(link.remote, self.table.remote.name)

    def check(self, link: Link, found: Rows) -> Answer:
        # The vectors have unit length, so the sum counts them.
        return Answer(0, math.isclose(found[0][0], self.table.rows, abs_tol=0.5))


@dataclass(frozen=True)
class Copy(Transfer):
    @property
    def label(self) -> str:
        return "binary COPY"

    def run(self, link: Link) -> Rows:
        source = f"COPY {self.table.remote.name} TO STDOUT (FORMAT binary)"
        sink = "COPY inbox FROM STDIN (FORMAT binary)"
        pipeline = 'set -o pipefail; psql -Xq "$1" -c "$2" | psql -Xq -c "$3"'
        link.local_server.client("bash", "-c", pipeline, "bash", link.peer, source, sink)
        return []


@dataclass(frozen=True)
class Join(Job):
    extensions: ClassVar[tuple[str, ...]] = ("vector", "postgres_fdw")

    @property
    def label(self) -> str:
        return "postgres_fdw join"

    def prepare(self, link: Link) -> None:
        # Few round trips, and memory enough that the join never spills.
        link.local.execute(f"""
            SET work_mem = '1GB';
            DROP SERVER IF EXISTS peer CASCADE;
            CREATE SERVER peer FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
                host '{HOST}', port '{link.remote_port}', dbname 'postgres',
                fetch_size '1000', use_remote_estimate 'true');
            CREATE USER MAPPING FOR CURRENT_USER SERVER peer OPTIONS (user '{SUPERUSER}');
            CREATE FOREIGN TABLE theirs ({self.table.columns}) SERVER peer
                OPTIONS (table_name '{self.table.remote.name}')""")

    def run(self, link: Link) -> Rows:
        return link.local.execute(f"""
            SELECT CASE WHEN l.id IS NULL THEN 'missing' WHEN r.id IS NULL THEN 'extra'
                        ELSE 'changed' END, id
            FROM {self.table.name} AS l FULL JOIN theirs AS r USING (id)
            WHERE coalesce(l.v <-> r.v > {self.table.tolerance}, true)""").fetchall()


@dataclass(frozen=True)
class Comparator(Job):
    """Runs on PostgreSQL 15 and so on `real[]`, since Debian builds its checksums for that."""

    major: ClassVar[int] = 15
    extensions: ClassVar[tuple[str, ...]] = ("pgcmp",)
    tolerates_drift: ClassVar[bool] = False

    @property
    def label(self) -> str:
        return "pg_comparator"

    def run(self, link: Link) -> Rows:
        def url(port: int, table: str) -> str:
            return f"pgsql://{SUPERUSER}@{HOST}:{port}/postgres/{table}?id:v"

        # Its fastest checksum, the key used unhashed, no row count, and no giving up. Folding
        # by 16 sent a third of the bytes of the default 128, and took no longer.
        options = ["--cf=ck", "--use-key", f"--size={self.table.rows}", "--max-ratio=2", "-f", "4"]
        remote = url(link.remote_port, self.table.remote.name)
        local = url(link.local_server.port, self.table.name)
        output = link.local_server.client("pg_comparator", *options, remote, local)
        kinds = {"INSERT": "missing", "DELETE": "extra", "UPDATE": "changed"}
        return [(kinds[verb], int(id)) for verb, id in map(str.split, output.splitlines())]


@dataclass(frozen=True)
class Reladiff(Job):
    """Its default bisection was the fastest tried; `frugal` goes deeper and downloads less."""

    frugal: bool = False

    tolerates_drift: ClassVar[bool] = False

    @property
    def label(self) -> str:
        return f"reladiff, set for {'bytes' if self.frugal else 'speed'}"

    def run(self, link: Link) -> Rows:
        def url(port: int) -> str:
            return f"postgresql://{SUPERUSER}@{HOST}:{port}/postgres"

        factor, threshold = (16, 17) if self.frugal else (32, 16384)
        output = link.local_server.client(
            Path(sys.executable).with_name("reladiff"),
            *(url(link.remote_port), self.table.remote.name),
            *(url(link.local_server.port), self.table.name),
            *("--columns=v", "--stats", "--json", "--assume-unique-key", "--skip-sort-results"),
            *(f"--bisection-factor={factor}", f"--bisection-threshold={threshold}", "--threads=2"),
        )
        stats = json.loads(output)
        return [(stats["exclusive_A"], stats["updated"], stats["exclusive_B"])]

    def check(self, link: Link, found: Rows) -> Answer:
        planted = self.table.planted()
        counts = tuple(len(planted[kind]) for kind in ("missing", "changed", "extra"))
        return Answer(sum(found[0]), found[0] == counts)
