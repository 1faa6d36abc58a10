"""Repairs random tables on real servers. Exits with 1 if any answer or repair is wrong."""

import argparse
import ast
import random
import shlex
import sys
import time
from collections import Counter
from contextlib import ExitStack
from itertools import count, islice

from harness.generator import trial
from harness.generator.rig import Rig
from harness.generator.shrink import describe, shrink
from harness.generator.traits import PLAIN, draw


def _pin(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    if name not in PLAIN:
        raise argparse.ArgumentTypeError(f"the traits are {', '.join(PLAIN)}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m harness.generator", description=__doc__)
    add = parser.add_argument
    add("--seconds", type=float, default=60, help="how long to draw cases for")
    add("--cases", type=int, help="the most seeds to try")
    add("--seed", type=int, default=random.randrange(1 << 31), help="the first; else a fresh one")
    add("--major", type=int, choices=[15, 18], help="of PostgreSQL; both unless given")
    add("--release", choices=["0.1.0"], help="run against that release, not this checkout")
    add("--pin", type=_pin, action="append", default=[], help="fix a trait: sketch=True, race=None")
    add("--findings", type=int, default=1, help="stop after this many")
    add("--no-shrink", action="store_true", help="show a failing case as it was drawn")
    return parser.parse_args()


def _again(seed: int, rig: Rig, pinned: list[tuple[str, object]]) -> str:
    options = ["--major", str(rig.major), "--seed", str(seed), "--cases", "1"]
    options += ["--release", rig.release] if rig.release else []
    options += [f"--pin={name}={value}" for name, value in pinned]
    return f"To run it again: make fuzz-tables ARGS={shlex.quote(shlex.join(options))}\n"


def main() -> int:
    arguments = _arguments()
    outcomes: Counter[str] = Counter()
    cases = findings = 0
    with ExitStack() as stack:
        majors = [arguments.major] if arguments.major else [15, 18]
        rigs = [Rig(stack, major, arguments.release) for major in majors]
        print(f"Drawing tables from seed {arguments.seed} on.", flush=True)
        deadline = time.monotonic() + arguments.seconds
        for seed in islice(count(arguments.seed), arguments.cases):
            rig = rigs[seed % len(rigs)]
            try:
                verdict = trial.run(rig, draw(seed, rig.major, **dict(arguments.pin)))
            except Exception as error:
                error.add_note(
                    "\n".join([f"Seed {seed} on PostgreSQL {rig.major}:", *rig.transcript])
                )
                error.add_note("\n".join(rig.crashes()))
                raise
            cases += 1
            outcomes.update(verdict.outcomes)
            if verdict.finding:
                findings += 1
                shown = verdict if arguments.no_shrink else shrink(rig, verdict)
                print(describe(shown), _again(seed, rig, arguments.pin), sep="\n", flush=True)
            if findings >= arguments.findings or time.monotonic() > deadline:
                break
        crashes = [line for rig in rigs for line in rig.crashes()]
    for outcome, times in sorted(outcomes.items()):
        print(f"{times:7,}  {outcome}")
    print(f"{cases:,} cases, {findings} wrong.", *crashes, sep="\n")
    return int(bool(findings or crashes))


if __name__ == "__main__":
    sys.exit(main())
