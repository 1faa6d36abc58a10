"""Real data with real drift. The same call gives the same rows, and fewer rows are a prefix.

A quarter of the sentences come from the machine's Python standard library, so another machine may
have a slightly different set, in another order.
"""

from harness.datasets.geonames import cities
from harness.datasets.minilm import DIMENSIONS, Drift, Vectors, embeddings, recombined
from harness.datasets.photographs import image_hashes
from harness.datasets.text import sentences

__all__ = [
    "DIMENSIONS",
    "Drift",
    "Vectors",
    "cities",
    "embeddings",
    "image_hashes",
    "recombined",
    "sentences",
]
