"""Large tables of real data, each loaded once a session into the schema `real_data`.

The loaders return the options that describe the table. Tests that write to one roll back.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harness import datasets
from support.sides import Pair, Side

EMBEDDINGS = 20_000
HASHES = 5_000
_SPARE = 500
"""Rows of a data set that are held back, to be extra rows and the new places of moved ones."""

Options = dict[str, Any]
Array = NDArray[Any]


class Damage(NamedTuple):
    """How many rows of the local copy differ, and how."""

    missing: int = 0
    extra: int = 0
    moved: int = 0
    retitled: int = 0

    def __str__(self) -> str:
        return "_".join(map(str, self))


INTACT = Damage()
HUNDRED = Damage(34, 33, 22, 11)
HUNDRED_KEYLESS = Damage(30, 30, 20)
"""One hundred differences when a row that moved is two."""


def binary(kind: str, vector: Array) -> bytes:
    """A vector in the form that binary COPY takes for a `vector`, `real[]` or `bit` column."""
    if kind.startswith("vector"):
        return struct.pack("!hh", len(vector), 0) + vector.astype(">f4").tobytes()
    if kind.startswith("bit"):
        return struct.pack("!i", 8 * len(vector)) + vector.tobytes()
    elements = np.empty(len(vector), [("size", ">i4"), ("value", ">f4")])
    elements["size"], elements["value"] = 4, vector
    float4_oid = 700
    return struct.pack("!5i", 1, 0, float4_oid, len(vector), 1) + elements.tobytes()


def copy_in(side: Side, rel: str, types: list[str], rows: Iterable[Sequence[object]]) -> None:
    """Loads rows by binary COPY. A `bytea` among the types passes bytes to any column."""
    with side.connection.cursor().copy(f"COPY {rel} FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(types)
        for row in rows:
            copy.write_row(row)


def binary_size(side: Side, rel: str) -> int:
    """The bytes of a table's binary COPY."""
    with side.connection.cursor().copy(f"COPY {rel} TO STDOUT (FORMAT binary)") as copy:
        return sum(len(block) for block in copy)


def keyed_by(key: str | None, ignore: str = "id, title") -> Options:
    """The options that key a table by `id`, or leave nothing but its vector to compare."""
    return {"key": "id"} if key is None else {"key": "", "ignore": ignore, "twin": "id"}


def embeddings(pair: Pair, drift: datasets.Drift, damage: Damage) -> Options:
    """Sentences and their embeddings: `vector` where there is pgvector, else `real[]`."""
    kind = "vector(384)" if pair.local.value("SELECT to_regtype('vector')") else "real[]"

    def load(side: Side, rel: str, is_local: bool) -> None:
        vectors = datasets.embeddings(EMBEDDINGS + _SPARE, drift if is_local else "base")
        _load_titled(side, rel, kind, vectors, damage if is_local else INTACT)

    return _once(pair, "embeddings", f"{drift}_{damage}", load)


def hashes(pair: Pair, drift: Literal["jpeg", "flips"], damage: Damage) -> Options:
    """Image hashes. With `flips`, twenty local ones have one bit flipped."""

    def load(side: Side, rel: str, is_local: bool) -> None:
        recompressed = is_local and drift == "jpeg"
        bits = datasets.image_hashes(HASHES + _SPARE, "jpeg" if recompressed else "base").copy()
        if is_local and drift == "flips":
            bits[np.arange(20) * 97, np.arange(20)] ^= 4
        _load_titled(side, rel, "bit(256)", bits, damage if is_local else INTACT)

    return _once(pair, "hashes", f"{drift}_{damage}", load)


def cities(pair: Pair, damage: Damage) -> Options:
    """Coordinates in two columns, which the local side keeps as `real`."""

    def load(side: Side, rel: str, is_local: bool) -> None:
        kind, points = "float4" if is_local else "float8", datasets.cities().tolist()
        side.run(f"CREATE TABLE {rel} (id bigint UNIQUE, lon {kind}, lat {kind})")
        rows = _damaged(len(points), damage if is_local else INTACT)
        copy_in(side, rel, ["int8", kind, kind], ((n, *points[at]) for n, at, _ in rows))

    return _once(pair, "cities", str(damage), load) | {"vector": "lon, lat"}


def _once(pair: Pair, name: str, variant: str, load: Callable[[Side, str, bool], None]) -> Options:
    rel, remote_rel = f"real_data.{name}_{variant}", f"real_data.{name}"
    for side, table in (pair.local, rel), (pair.remote, remote_rel):
        if side.value("SELECT to_regclass(%s)", table) is None:
            with side.connection.transaction():
                load(side, table, side is pair.local)
                side.run(f"ANALYZE {table}")
    return {"rel": rel, "remote_rel": remote_rel}


def _load_titled(side: Side, rel: str, kind: str, vectors: Array, damage: Damage) -> None:
    titles = datasets.sentences(len(vectors))
    side.run(f"CREATE TABLE {rel} (id bigint UNIQUE, title text, embedding {kind})")
    rows = (
        (n, titles[n] + " (old)" * retitled, binary(kind, vectors[at]))
        for n, at, retitled in _damaged(len(vectors), damage)
    )
    copy_in(side, rel, ["int8", "text", "bytea"], rows)


def _damaged(available: int, damage: Damage) -> list[tuple[int, int, bool]]:
    """For each row of a copy: its id, the index of its vector, and whether its title differs."""
    size = available - _SPARE
    bounds = np.cumsum([damage.missing, damage.moved, damage.retitled])
    order = np.random.default_rng(1).permutation(size)
    missing, moved, retitled = (set(part.tolist()) for part in np.split(order, bounds)[:3])
    places = {n: size + damage.extra + rank for rank, n in enumerate(sorted(moved))}
    present = (n for n in range(size + damage.extra) if n not in missing)
    return [(n, places.get(n, n), n in retitled) for n in present]
