"""Sentences from PostgreSQL's catalogue comments and from Python docstrings."""

import ast
import re
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harness import cache
from harness.datasets.store import stored

AVAILABLE = 21_000

_CATALOGUE_COMMENT = re.compile(r"^insert \( \d+ \d+ 0 '(.+)' \)$", re.MULTILINE)
_SENTENCE_END = re.compile(r"(?<=[.?!])\s+(?=[A-Z])|\n\s*\n")
# Prose only, and short, because embedding time grows with length.
_PROSE = re.compile(r"[A-Za-z][A-Za-z0-9 ,.;:'\"()/_`-]{15,140}")
_MIN_WORDS = 3


def sentences(n: int) -> list[str]:
    """`n` sentences that differ in more than letter case and punctuation."""
    if n > AVAILABLE:
        raise ValueError(f"there are {AVAILABLE} sentences, not {n}")
    return [str(sentence) for sentence in stored("sentences", _collect)[:n]]


def _collect() -> NDArray[np.str_]:
    distinct: dict[str, str] = {}
    for passage in _passages():
        for part in _SENTENCE_END.split(passage):
            sentence = " ".join(part.split())
            words = re.findall(r"[a-z0-9]+", sentence.lower())
            if len(words) >= _MIN_WORDS and _PROSE.fullmatch(sentence):
                distinct.setdefault(" ".join(words), sentence)
        if len(distinct) >= AVAILABLE:
            return np.random.default_rng(0).permutation(list(distinct.values())[:AVAILABLE])
    raise RuntimeError(f"found {len(distinct)} sentences, and need {AVAILABLE}")


def _passages() -> Iterator[str]:
    catalogue = (cache.bindir(18).parent / "share" / "postgres.bki").read_text()
    for comment in _CATALOGUE_COMMENT.findall(catalogue):
        yield comment.replace("''", "'")
    # Packages at pinned versions come first, since they read the same on every machine.
    packages = Path(sysconfig.get_path("purelib"))
    for name in ("numpy", "psycopg", "huggingface_hub", "onnxruntime", "fsspec", "anyio", "click"):
        yield from _docstrings(packages / name)
    yield from _docstrings(Path(sysconfig.get_path("stdlib")))


def _docstrings(directory: Path) -> Iterator[str]:
    documented = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef
    for path in sorted(directory.rglob("*.py")):
        if {"test", "tests"}.isdisjoint(path.relative_to(directory).parts):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, documented) and (docstring := ast.get_docstring(node)):
                    yield docstring
