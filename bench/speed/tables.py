"""The tables that are compared, and the differences planted in them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from psycopg import Copy

from harness.datasets import DIMENSIONS, Drift, Vectors, recombined
from harness.layout import Connection

Ids = NDArray[np.int64]

_COPY_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_COPY_TRAILER = b"\xff\xff"
_FLOAT4_OID = 700


@dataclass(frozen=True)
class Table:
    """A local table of (id, v). Its remote copy has neither drift nor differences."""

    rows: int
    drift: Drift = "rerun"
    type: Literal["vector", "real[]"] = "vector"
    differences: int = 100

    dimensions: ClassVar[int] = DIMENSIONS
    is_cached: ClassVar[bool] = False
    """Whether its servers have `shared_buffers` that hold it whole."""

    @property
    def name(self) -> str:
        return f"{self.type.strip('[]')}_{self.drift}_{self.rows}_{self.differences}"

    @property
    def contents(self) -> str:
        """What a row holds, for a report."""
        return self.type

    @property
    def row_bytes(self) -> int:
        """A row's values in their binary forms, with pgvector's for a vector."""
        return 8 + 4 + 4 * self.dimensions

    @property
    def differing_bytes(self) -> int:
        """The missing and changed rows, which any method must send."""
        planted = self.planted()
        return self.row_bytes * (len(planted["missing"]) + len(planted["changed"]))

    @property
    def arguments(self) -> str:
        """Those that say how its rows are compared."""
        return f"tolerance => {self.tolerance}"

    @property
    def remote(self) -> "Table":
        return replace(self, drift="base", differences=0)

    @property
    def tolerance(self) -> float:
        return 0.5 if self.drift == "int8" else 0.01

    @property
    def columns(self) -> str:
        column = f"vector({self.dimensions})" if self.type == "vector" else self.type
        return f"id bigint, v {column}"

    def planted(self) -> dict[str, Ids]:
        """The ids of each kind of difference, a third each."""
        missing, changed, extra = np.array_split(self._chosen(), 3)
        return {"missing": missing, "changed": changed, "extra": extra + self.rows}

    def load(self, connection: Connection) -> None:
        """Creates and fills the table, unless an earlier run has."""
        if connection.execute("SELECT to_regclass(%s)", [self.name]).fetchone() != (None,):
            return
        with connection.transaction():
            connection.execute(f"CREATE TABLE {self.name} ({self.columns})")
            command = f"COPY {self.name} FROM STDIN (FORMAT binary, FREEZE)"
            with connection.cursor().copy(command) as copy:
                self._write(copy)
            connection.execute(f"ALTER TABLE {self.name} ADD PRIMARY KEY (id)")
            connection.execute(f"ANALYZE {self.name} (id)")

    def _chosen(self) -> Ids:
        return np.random.default_rng(0).choice(self.rows, self.differences, replace=False)

    def _write(self, copy: Copy) -> None:
        copy.write(_COPY_HEADER)
        for ids, vectors in self._chunks():
            copy.write(self._binary(ids, vectors))
        copy.write(_COPY_TRAILER)

    def _vectors(self) -> Iterator[Vectors]:
        return recombined(self.rows, self.drift)

    def _chunks(self) -> Iterator[tuple[Ids, Vectors]]:
        # Rotating a vector's coordinates takes it far from every row, and keeps its length.
        planted, start = self.planted(), 0
        for vectors in self._vectors():
            ids = np.arange(start, start + len(vectors))
            start += len(vectors)
            extra = np.isin(ids + self.rows, planted["extra"])
            yield ids[extra] + self.rows, np.roll(vectors[extra], 2, axis=1)
            changed = np.isin(ids, planted["changed"])
            vectors[changed] = np.roll(vectors[changed], 1, axis=1)
            kept = ~np.isin(ids, planted["missing"])
            yield ids[kept], vectors[kept]

    def _binary(self, ids: Ids, vectors: Vectors) -> bytes:
        """The rows as binary COPY has them, built from big-endian 32-bit words."""
        elements = vectors.view(np.uint32)
        if self.type == "vector":
            header = [self.dimensions << 16]
        else:
            header = [1, 0, _FLOAT4_OID, self.dimensions, 1]
            elements = np.insert(elements, np.arange(self.dimensions), 4, axis=1)
        words = len(header) + elements.shape[1]
        layout = [("fields", ">i2"), ("sized_id", ">u4", 3), ("size", ">u4"), ("v", ">u4", words)]
        rows = np.zeros(len(ids), layout)
        rows["fields"], rows["size"] = 2, 4 * words
        rows["sized_id"][:, 0], rows["sized_id"][:, 2] = 8, ids
        rows["v"][:, : len(header)], rows["v"][:, len(header) :] = header, elements
        return rows.tobytes()


@dataclass(frozen=True)
class Titled(Table):
    """With a short text. In `shared_buffers` the floor is at its lowest, so our own work shows."""

    is_cached: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return f"titled_{super().name}"

    @property
    def contents(self) -> str:
        return f"{super().contents} and a title, in shared_buffers"

    @property
    def columns(self) -> str:
        return f"{super().columns}, title text GENERATED ALWAYS AS ('Document ' || id::text) STORED"


@dataclass(frozen=True)
class Wide(Table):
    """Four embeddings make each vector, which is then too long to be stored in its row."""

    dimensions: ClassVar[int] = 4 * DIMENSIONS

    @property
    def name(self) -> str:
        return f"wide_{super().name}"

    @property
    def contents(self) -> str:
        return f"vector({self.dimensions})"

    def _vectors(self) -> Iterator[Vectors]:
        for vectors in recombined(4 * self.rows, self.drift):
            yield vectors.reshape(-1, self.dimensions) / np.float32(2)


@dataclass(frozen=True)
class Documents(Wide):
    """With 1 KB of text that does not compress, as a table for retrieval has."""

    @property
    def name(self) -> str:
        return f"documents_{super().name}"

    @property
    def contents(self) -> str:
        return f"{super().contents} and 1 KB of text"

    @property
    def columns(self) -> str:
        digests = " || ".join(f"sha512(int8send(8 * id + {part}))" for part in range(8))
        return f"{super().columns}, body text GENERATED ALWAYS AS (encode({digests}, 'hex')) STORED"
