"""Measures robust_recon against its targets. Exits with 1 if a job fails or a target is missed.

The targets' figures are printed, and kept in target/bench/. A run that has the group `overview` and
no option but --keep updates docs/performance.md and its picture. Any other run, and one in which a
job fails, writes those into target/bench/ too.
"""

import argparse
import fnmatch
import shlex
import sys
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import get_args

from bench.speed import overview, plot, report
from bench.speed.measure import Bench, JobError, Results, Workers
from bench.speed.tables import Table
from bench.speed.targets import groups
from harness.cache import CACHE

_ROOT = Path(__file__).parents[2]
_ROWS = 100_000
_KEPT = CACHE / "bench"


def _arguments() -> argparse.Namespace:
    members = {name: list(group) for name, group in groups(_ROWS).items()}
    names = list(chain(*members.values()))
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    add = parser.add_argument
    add(
        "sections",
        nargs="*",
        help=f"of the groups {', '.join(members)}, or any of {', '.join(names)}; else all",
    )
    add("--rows", type=int, default=_ROWS, help="of the small tables; large ones have ten times")
    add("--only", choices=["small", "large"], help="leave out the tables of the other size")
    add("--workers", choices=get_args(Workers), help="parallel workers; both unless given")
    add("--runs", type=int, default=5, help="the most timed runs of a job; thrice that in turns")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a server setting")
    add("--keep", action="store_true", help=f"keep and reuse the loaded servers in {_KEPT}")
    arguments = parser.parse_args()
    matches = {
        given: members.get(given) or fnmatch.filter(names, given)
        for given in arguments.sections or ["*"]
    }
    if unknown := [given for given, found in matches.items() if not found]:
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    if arguments.rows < 1000 or arguments.runs < 1:
        parser.error("--rows must be at least 1000, and --runs at least 1")
    if not all("=" in setting for setting in arguments.set):
        parser.error("--set takes NAME=VALUE")
    arguments.sections = list(dict.fromkeys(chain(*matches.values())))
    return arguments


def _write(verdicts: str, results: Results, workers: Workers, rows: int, is_whole: bool) -> None:
    options = [word for word in sys.argv[1:] if word != "--keep"]
    command = f"make bench ARGS={shlex.quote(shlex.join(options))}" if options else "make bench"
    aside = _ROOT / "target/bench"
    aside.mkdir(parents=True, exist_ok=True)
    (aside / "targets.md").write_text(f"{report.provenance(command)}\n\n{verdicts}\n")

    page, picture = _ROOT / "docs/performance.md", _ROOT / "docs/img/performance.png"
    prose = report.page(page.read_text(), "provenance", report.provenance(command))
    for name, figures in overview.tables(Table(rows), Table(10 * rows)).items():
        prose = report.page(prose, name, figures.table(results, workers))
    if not is_whole or any(word.startswith("-") for word in options):
        page, picture = aside / page.name, aside / picture.name
    page.write_text(prose)
    plot.draw(results, Table(rows), workers, picture)
    written = (str(path.relative_to(_ROOT)) for path in (aside / "targets.md", page, picture))
    print(f"Wrote {', '.join(written)}.")


def main() -> int:
    arguments = _arguments()
    grouped = groups(arguments.rows)
    sections = dict(chain(*(group.items() for group in grouped.values())))
    chosen = [sections[name] for name in arguments.sections]
    jobs = list(dict.fromkeys(job for section in chosen for job in section.jobs))
    if arguments.only:
        small = arguments.only == "small"
        jobs = [job for job in jobs if (job.table.rows <= arguments.rows) == small]
    modes: list[Workers] = [arguments.workers] if arguments.workers else list(get_args(Workers))

    results: Results = {}
    failures = []
    print(report.table(report.MEASUREMENT_COLUMNS, []), flush=True)
    with ExitStack() as stack:
        settings = dict(setting.split("=", 1) for setting in arguments.set)
        bench = Bench(stack, arguments.runs, settings, _KEPT if arguments.keep else None)
        for job in jobs:
            for workers in modes:
                try:
                    if (job, workers) not in results:
                        results |= bench.measure(job, workers)
                    run = results[job, workers]
                    print(report.line(report.measurement_row(job, workers, run)), flush=True)
                except JobError as error:
                    failures.append(f"{job.label} ({report.describe(job)}; {workers} workers)")
                    print(f"FAILED: {failures[-1]}: {error}", flush=True)

    targets = [target for section in chosen for target in section.targets]
    verdicts = report.target_table(targets, modes, results)
    missed = report.MISSED in verdicts
    verdicts += "".join(f"\n\nFailed: {failure}" for failure in failures)
    print(f"\n{verdicts}\n")

    is_whole = {*grouped["overview"]} <= {*arguments.sections}
    _write(verdicts, results, modes[-1], arguments.rows, is_whole and not failures)
    return int(missed or bool(failures))


if __name__ == "__main__":
    sys.exit(main())
