"""Runs the Rust half on real data, and groups the records that it prints."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from harness.datasets import cities, embeddings, image_hashes

Record = dict[str, Any]
Results = dict[str, list[Record]]
Key = TypeVar("Key", bound=Hashable)

ROOT = Path(__file__).parents[2]
NAMES = (
    "collisions",
    "solver",
    "earth_movers",
    "load",
    "spread",
    "worst",
    "sizes",
    "times",
    "gap",
    "splits",
    "misses",
    "lower_bound",
)
METRICS = {"L1": "ℓ1", "L2": "ℓ2", "Hamming": "Hamming"}

_ROWS, _POOL = 20_000, 6_000


def export(directory: Path) -> None:
    """Writes the two copies of each real data set, in the form that `data.rs` reads."""
    places = cities()[:_ROWS]
    hashes = [np.unpackbits(image_hashes(_POOL, drift), axis=1) for drift in ("base", "jpeg")]
    copies: dict[str, tuple[NDArray[Any], NDArray[Any]]] = {
        "rerun": (embeddings(_ROWS), embeddings(_ROWS, "rerun")),
        "fp16": (embeddings(_POOL), embeddings(_POOL, "fp16")),
        "int8": (embeddings(_POOL), embeddings(_POOL, "int8")),
        "cities": (places, places.astype(np.float32)),
        "hashes": (hashes[0], hashes[1]),
    }
    for name, (remote, local) in copies.items():
        numbers = np.concatenate([[remote.shape[1]], np.hstack([remote, local]).ravel()])
        numbers.astype("<f8").tofile(directory / name)


def run(name: str, data: Path, effort: float) -> list[Record]:
    """The records of one experiment."""
    start = os.times().children_user
    cargo = ["cargo", "run", "--quiet", "--release", "--locked", "--package", "recon-evaluate"]
    command = [*cargo, "--", name, str(data), str(effort)]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    print(f"{name}: {os.times().children_user - start:.0f} s", file=sys.stderr)
    records: list[Record] = json.loads(output)
    return records


def grouped(records: Iterable[Record], key: Callable[[Record], Key]) -> dict[Key, list[Record]]:
    """Records by key, in the order in which the keys first appear."""
    groups: dict[Key, list[Record]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def title(record: Record) -> str:
    """The metric and the data of a record."""
    return f"{METRICS[record['metric']]}, {record['data']}"


def ratio(run: Record, method: str = "sketch") -> float:
    """EMD after a repair over EMD_k before it: exact where that was computed, else at most this."""
    outcome = run["methods"][method]
    return float(outcome["ratio"] if outcome["exact"] is None else outcome["exact"])
