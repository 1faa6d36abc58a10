"""The columns of a case that drift, and how the argument `vector` names them."""

import re
from dataclasses import dataclass
from random import Random

from harness.generator.traits import Traits
from harness.generator.vectors import VECTORS, Vector

_SCALES = (1, 1, 0.5, 4, 0)
"""A later part's tolerance, as a multiple of its type's. Each keeps drift and steps far from it."""


@dataclass(frozen=True)
class Part:
    """`salt` sets its random draws apart from those of the other parts."""

    column: str
    kind: Vector
    salt: str
    metric: str
    tolerance: float
    within: bool
    """Whether it has its own tolerance, and not that of the argument."""
    copy: bool

    @property
    def clause(self) -> str:
        """The part as `vector` has it."""
        own = f" WITHIN {self.tolerance} {self.metric}" if self.within else ""
        return f"{self.column}{own}{' COPY' if self.copy else ''}"

    @property
    def read(self) -> str:
        """SQL that reads the column as text with every digit."""
        return re.sub(r"\bv\b", self.column, self.kind.read)


def parts(t: Traits) -> list[Part]:
    """The first is the column `v`, and the later ones are `v1`, `v2` and so on."""
    if not t.vector:
        return []

    def scaled(kind: Vector, scale: float) -> float:
        return 0 if t.sketch and kind.too_long_to_sketch else kind.tolerance * scale

    kind = VECTORS[t.vector]
    tolerance = scaled(kind, 0 if t.exact else 1)
    first = Part("v", kind, "", kind.metrics[t.metric], tolerance, t.within, t.copy == "first")
    found = [first]
    for number, name in enumerate(t.more, 1):
        kind, random = VECTORS[name], Random(f"{t.seed} {name}")
        own = random.choice(kind.metrics), scaled(kind, random.choice(_SCALES))
        fits = first.metric in kind.metrics and first.tolerance in (0, scaled(kind, 1))
        inherits = fits and not first.within and random.random() < 0.5
        space = (first.metric, first.tolerance) if inherits else own
        copy = t.copy == "last" and number == len(t.more)
        found.append(Part(f"v{number}", kind, f" of {name}", *space, not inherits, copy))
    return found
