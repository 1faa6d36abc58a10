"""Arrays that are computed once and then read from the cache."""

import os
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from harness.cache import CACHE

Element = TypeVar("Element", bound=np.generic)

BLOCK = 500
"""Rows computed at a time, so that asking for a few does not wait for all."""


def stored(name: str, compute: Callable[[], NDArray[Element]]) -> NDArray[Element]:
    """The array of that name. Processes that race to compute it never see half a file."""
    path = CACHE / "data" / f"{name}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npy")
        np.save(draft, compute())
        draft.replace(path)
    array: NDArray[Element] = np.load(path)
    return array


def stored_rows(name: str, n: int, compute: Callable[[int], NDArray[Element]]) -> NDArray[Element]:
    """The first `n` rows of a series, where `compute(start)` gives the block from `start` on."""

    def block(start: int) -> NDArray[Element]:
        return stored(f"{name}/{start}", lambda: compute(start))

    return np.concatenate([block(start) for start in range(0, max(n, 1), BLOCK)])[:n]
