"""Sentence embeddings from all-MiniLM-L6-v2, computed in the ways that make two copies drift."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from tokenizers import CompiledTokenizer, Tokenizer

from harness.cache import CACHE
from harness.datasets.store import BLOCK, stored_rows
from harness.datasets.text import AVAILABLE, sentences

Drift = Literal["base", "rerun", "fp16", "int8"]
Vectors = NDArray[np.float32]

DIMENSIONS = 384

_MODEL = "Xenova/all-MiniLM-L6-v2"
_CHUNK = 10_000
_SOURCES = 20_000
_SEGMENTS = 4


@dataclass(frozen=True)
class _Run:
    weights: str
    batch: int
    optimised: bool


_RUNS = {
    "base": _Run("onnx/model.onnx", batch=20, optimised=True),
    "rerun": _Run("onnx/model.onnx", batch=7, optimised=False),
    "int8": _Run("onnx/model_quantized.onnx", batch=20, optimised=True),
}


def embeddings(n: int, drift: Drift = "base") -> Vectors:
    """Unit vectors for `sentences(n)`.

    Against `base`, `rerun` is the same model with another batch size and no graph optimiser,
    `fp16` has passed through 16-bit floats, and `int8` comes from the 8-bit model.
    """
    if n > AVAILABLE:
        raise ValueError(f"there are {AVAILABLE} embeddings, not {n}: use recombined")
    if drift == "fp16":
        return embeddings(n).astype(np.float16).astype(np.float32)
    run = _RUNS[drift]
    return stored_rows(
        f"embeddings/{drift}", n, lambda start: _embed(sentences(start + BLOCK)[start:], run)
    )


def recombined(n: int, drift: Drift = "base") -> Iterator[Vectors]:
    """Any number of distinct unit vectors, in chunks.

    Each takes a quarter of its coordinates from each of four real embeddings. The choice and the
    scaling are the same for every `drift`, so a row drifts as its parts do.
    """
    shape = (_SOURCES, _SEGMENTS, DIMENSIONS // _SEGMENTS)
    energy = np.square(embeddings(_SOURCES).reshape(shape), dtype=np.float64).sum(axis=2)
    parts = embeddings(_SOURCES, drift).reshape(shape)
    segment = np.arange(_SEGMENTS)
    random = np.random.default_rng(0)
    for start in range(0, n, _CHUNK):
        source = random.integers(_SOURCES, size=(_CHUNK, _SEGMENTS))[: n - start]
        length = np.sqrt(energy[source, segment].sum(axis=1, keepdims=True))
        yield (parts[source, segment].reshape(-1, DIMENSIONS) / length).astype(np.float32)


def _embed(texts: list[str], run: _Run) -> Vectors:
    tokens = [_tokenizer().encode(text).ids for text in texts]
    # Batches of like length waste little on padding.
    order = np.argsort([len(ids) for ids in tokens], kind="stable")
    vectors = np.empty((len(texts), DIMENSIONS), np.float32)
    for start in range(0, len(order), run.batch):
        rows = order[start : start + run.batch]
        ids = np.zeros((len(rows), len(tokens[rows[-1]])), np.int64)
        for padded, row in zip(ids, rows, strict=True):
            padded[: len(tokens[row])] = tokens[row]
        mask = (ids != 0).astype(np.int64)
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        pooled = (_session(run).run(None, inputs)[0] * mask[:, :, None]).sum(axis=1)
        vectors[rows] = pooled / np.linalg.norm(pooled, axis=1, keepdims=True)
    return vectors


def _download(file: str) -> str:
    return hf_hub_download(_MODEL, file, cache_dir=CACHE / "models")


@cache
def _tokenizer() -> CompiledTokenizer:
    tokenizer = Tokenizer.from_file(_download("tokenizer.json"))
    tokenizer.padding = None
    return tokenizer.compile()


@cache
def _session(run: _Run) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    # Spinning threads starve whatever else runs on a small machine.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if not run.optimised:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(
        _download(run.weights), options, providers=["CPUExecutionProvider"]
    )
