"""The tables of hybrid search: rows with several parts that drift, and sparse vectors."""

import struct
from dataclasses import dataclass

import numpy as np
from psycopg import Copy

from bench.speed.tables import Ids, Table
from harness.datasets import DIMENSIONS, recombined

_NONE: Ids = np.array([], np.int64)
_DRIFT = 1e-7
"""Of a score or a weight: about what `real` loses of a number near 1."""

_WORDS = 16_000
_NON_ZEROS = 50


@dataclass(frozen=True)
class Parts(Table):
    """Two embeddings and a score, which all drift. A row that differs has one of them changed."""

    @property
    def name(self) -> str:
        return f"parts_{super().name}"

    @property
    def contents(self) -> str:
        return "two vectors and a score"

    @property
    def columns(self) -> str:
        return f"{super().columns}, w vector({DIMENSIONS}), score float8"

    @property
    def arguments(self) -> str:
        return f"{super().arguments}, vector => 'v; w; score WITHIN 1e-4'"

    @property
    def row_bytes(self) -> int:
        return super().row_bytes + 4 + 4 * DIMENSIONS + 8

    def planted(self) -> dict[str, Ids]:
        return {"missing": _NONE, "changed": self._chosen(), "extra": _NONE}

    def _write(self, copy: Copy) -> None:
        vectors = np.concatenate([*recombined(2 * self.rows, self.drift)]).reshape(self.rows, 2, -1)
        scores, noise = np.random.default_rng(0).random((2, self.rows))
        scores += _DRIFT * noise * (self.drift != "base")
        *moved, rescored = np.array_split(self._chosen(), 3)
        for part, ids in enumerate(moved):
            vectors[ids, part] = np.roll(vectors[ids, part], 1, axis=1)
        scores[rescored] += 1
        header = struct.pack(">hh", DIMENSIONS, 0)
        copy.set_types(["int8", "bytea", "bytea", "float8"])
        for id, (both, score) in enumerate(zip(vectors.astype(">f4"), scores, strict=True)):
            copy.write_row([id, *(header + vector.tobytes() for vector in both), float(score)])


@dataclass(frozen=True)
class Sparse(Table):
    """Random weights for a few words of many, which drift. The rows that differ are missing."""

    @property
    def name(self) -> str:
        return f"sparse_{super().name}"

    @property
    def contents(self) -> str:
        return f"sparsevec({_WORDS}) with {_NON_ZEROS} non-zeros"

    @property
    def columns(self) -> str:
        return f"id bigint, v sparsevec({_WORDS})"

    @property
    def row_bytes(self) -> int:
        return 8 + 12 + 8 * _NON_ZEROS

    def planted(self) -> dict[str, Ids]:
        return {"missing": self._chosen(), "changed": _NONE, "extra": _NONE}

    def _write(self, copy: Copy) -> None:
        random, missing = np.random.default_rng(0), set(self._chosen().tolist())
        header = struct.pack(">iii", _WORDS, _NON_ZEROS, 0)
        copy.set_types(["int8", "bytea"])
        for id in range(self.rows):
            words = np.sort(random.choice(_WORDS, _NON_ZEROS, replace=False)).astype(">i4")
            weights, noise = 0.5 + random.random((2, _NON_ZEROS))
            weights += _DRIFT * noise * (self.drift != "base")
            if id not in missing:
                copy.write_row([id, header + words.tobytes() + weights.astype(">f4").tobytes()])
