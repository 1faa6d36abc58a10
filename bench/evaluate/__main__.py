"""Measures the paper's guarantees on the core. Exits with 1 if a check fails.

Writes the tables of docs/evaluation.md and the pictures in docs/img/. With --effort, it writes
its own copies into target/evaluate/ instead.
"""

import argparse
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.evaluate import checks, diagram, experiments, plots, report
from bench.evaluate.experiments import ROOT, Results

_KEPT = ROOT / "target" / "evaluate"


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.evaluate", description=__doc__)
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies all trials")
    parser.add_argument("--redraw", action="store_true", help="use the last run's records")
    arguments = parser.parse_args()
    if not arguments.effort > 0:
        parser.error("--effort must be above 0")
    return arguments


def _measure(effort: float) -> Results:
    with TemporaryDirectory() as data:
        experiments.export(Path(data))
        return {name: experiments.run(name, Path(data), effort) for name in experiments.NAMES}


def main() -> int:
    arguments = _arguments()
    records = _KEPT / f"records-{arguments.effort:g}.json"
    _KEPT.mkdir(parents=True, exist_ok=True)
    if not arguments.redraw:
        records.write_text(json.dumps(_measure(arguments.effort)))
    elif not records.exists():
        sys.exit(f"{records} does not exist: run without --redraw first")
    results: Results = json.loads(records.read_text())

    docs = ROOT / "docs" if arguments.effort == 1 else _KEPT
    (docs / "img").mkdir(exist_ok=True)
    plots.draw(results, docs / "img")
    diagram.draw(docs / "img" / "how-it-works.png")
    verdicts = checks.judge(results)
    page = (ROOT / "docs" / "evaluation.md").read_text()
    (docs / "evaluation.md").write_text(report.fill(page, results, verdicts))
    for verdict in verdicts:
        print(f"{verdict.outcome:7} {verdict.claim}: {verdict.figure}")
    return int(any(verdict.fails for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
