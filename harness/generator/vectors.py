"""The types of vectors, how their values are written, and how far apart two of them are."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

_EARTH_RADIUS = 6371008.7714
_COORDINATE = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_PREFIX = re.compile(r"(?P<bounds>\[.*\]=)?(?P<srid>SRID=\d+;)?(?P<body>.*)")

_ARRAYS = ("{#,#,#,#}", "{{#,#},{#,#}}", "{{#,#,#,#}}", "[0:3]={#,#,#,#}", "{#,#,#}")
_NO_POSITION = ("{}", "{1,NULL,3,4}", "{1,2,NaN,4}", "{1,2,Infinity,4}")
_TOKENS = (
    *('{"[#,#]","[#,#]"}', '{"[#,#,#,#]"}', '{"[#]","[#,#,#]"}', '{"[#,#,#]","[#]"}'),
    *('[0:1]={"[#,#]","[#,#]"}', '{{"[#,#]"},{"[#,#]"}}'),
)
_NO_TOKENS = ("{}", "{NULL}", '{NULL,"[1,2]"}', '{"[1,2]",NULL}')
_WORDS = (
    *("{1:#,400:#,30522:#}/30522", "{1:#,401:#,30522:#}/30522"),
    *("{400:#}/30522", "{}/30522"),
)
_SHAPES = ("POINT EMPTY", "LINESTRING(0 0,1 1)", "LINESTRING(0 0,1 1.0001)")
_AS_ARRAY = "v::float8[]"
_AS_POINT = "ST_AsEWKT(v::geometry, 17)"
_FROM_PGVECTOR = "v::vector::real[]::float8[]"
# The lower bounds, then the text with a blank for each number, then the numbers.
_FROM_TOKENS = r"""coalesce(substring(v::text FROM '^.*='), '')
    || regexp_replace(substring(v::text FROM '{.*'), '[-+.e\d]+', '_', 'g')
    || ARRAY(SELECT unnest(member::real[])::float8 FROM unnest(v) AS member)::text"""
# The elements that the forms have, then what is left of the text, with letters for its digits.
_FROM_WORDS = """ARRAY(
        SELECT coalesce(substring(v::text FROM '[{,]' || word || ':([^,}]+)')::real::float8, 0)
        FROM unnest('{1,400,401,30522}'::text[]) AS word)::text
    || translate(regexp_replace(v::text, '(?<=[{,])(1|400|401|30522):[^,}]+,?', '', 'g'),
                 '0123456789', 'abcdefghij')"""


@dataclass(frozen=True)
class Vector:
    """A type on each side, and SQL that reads the column `v` as text with every digit.

    Each `#` in a form is a coordinate. The first form is the usual one, and the others differ
    from it in what the type says beside its numbers. Coordinates are multiples of `step`, so
    vectors that have not drifted are equal or far beyond the tolerance. `drift` is far below it.
    Both are powers of two, which every type here holds exactly.
    """

    local: str
    remote: str
    read: str
    forms: tuple[str, ...]
    positionless: tuple[str, ...] = ()
    major: int | None = None
    metrics: tuple[str, ...] = ("l2", "l1")
    tolerance: float = 0.01
    step: float = 0.25
    drift: float = 2**-14
    says_more: bool = False
    """Whether even the first form has something that format 1 does not carry."""
    remote_form: str | None = None
    """The one form of the remote type, if it cannot read the local one's."""
    is_new: bool = False
    """Whether 0.1.0 refuses the type, so that a sketch of it has format 2."""
    too_long_to_sketch: bool = False
    """Whether a sketch takes it only at tolerance 0."""


def _postgis(name: str, *forms: str, says_more: bool = False) -> Vector:
    shapes = () if "(" in name else _SHAPES
    if name.startswith("geometry"):
        return Vector(name, name, _AS_POINT, forms, shapes, 15, says_more=says_more)
    return Vector(
        name, name, _AS_POINT, forms, shapes, 15, ("sphere",), 10, 0.25, 2**-21, says_more
    )


def _pgvector(local: str, remote: str, form: str = "[#,#,#,#]", drift: float = 2**-14) -> Vector:
    return Vector(local, remote, _FROM_PGVECTOR, (form,), major=18, drift=drift)


def _mixed(local: str, remote: str, form: str, remote_form: str) -> Vector:
    return replace(_pgvector(local, remote, form), remote_form=remote_form)


def _tokens(local: str, remote: str, drift: float) -> Vector:
    return Vector(local, remote, _FROM_TOKENS, _TOKENS, _NO_TOKENS, 18, drift=drift, is_new=True)


VECTORS = {
    "float8[]": Vector("float8[]", "float8[]", _AS_ARRAY, _ARRAYS, _NO_POSITION),
    "real[]": Vector("real[]", "float8[]", _AS_ARRAY, _ARRAYS, _NO_POSITION),
    "matrix": Vector("real[]", "real[]", _AS_ARRAY, _ARRAYS[1:3], says_more=True),
    "numeric[]": Vector("numeric[]", "int[]", _AS_ARRAY, _ARRAYS, ("{}",), step=1),
    "point": Vector("point", "point", "v", ("(#,#)",)),
    "bit": Vector("bit(64)", "varbit", "v", ("#" * 64,), (), None, ("hamming",), 2, 1, 0),
    "vector": _pgvector("vector(4)", "vector(4)"),
    "halfvec": _pgvector("halfvec(4)", "vector", drift=0),
    "sparsevec": _pgvector("sparsevec(9)", "sparsevec(9)", "{1:#,4:#,9:#}/9"),
    "sparse from dense": _mixed("sparsevec(4)", "vector(4)", "{1:#,2:#,3:#,4:#}/4", "[#,#,#,#]"),
    "dense from sparse": _mixed("vector(4)", "sparsevec(4)", "[#,#,#,#]", "{1:#,2:#,3:#,4:#}/4"),
    "long sparsevec": Vector(
        *("sparsevec(30522)", "sparsevec(30522)", _FROM_WORDS, _WORDS),
        major=18,
        is_new=True,
        too_long_to_sketch=True,
    ),
    "vector[]": _tokens("vector[]", "vector[]", 2**-14),
    "halfvec[]": _tokens("halfvec[]", "vector[]", 0),
    "score": Vector("float8", "real", "v::float8", ("#",), ("NaN", "Infinity")),
    # Two directions with such coordinates are over 2e-4 radians apart; the tolerance is 4.5e-5.
    "direction": Vector(
        *("float8[]", "float8[]", _AS_ARRAY, _ARRAYS, (*_NO_POSITION, "{0,0,0,0}")),
        metrics=("cosine",),
        tolerance=1e-9,
        drift=2**-24,
    ),
    "geometry": _postgis(
        "geometry",
        *("SRID=4326;POINT(# #)", "SRID=3857;POINT(# #)", "POINT(# #)"),
        *("SRID=4326;POINT(# # #)", "SRID=4326;POINTM(# # 7)", "SRID=4326;POINTM(# # 8)"),
        says_more=True,
    ),
    "PointZ": _postgis("geometry(PointZ,3857)", "SRID=3857;POINT(# # #)"),
    "PointM": _postgis("geometry(PointM)", "POINTM(# # 7)", "POINTM(# # 7.0001)", says_more=True),
    "geography": _postgis("geography(Point,4326)", "POINT(# #)"),
    "geographyZ": _postgis(
        "geography", "POINT(# # 5)", "POINT(# # 6)", "SRID=4269;POINT(# # 5)", says_more=True
    ),
}


def spell(form: str, coordinates: Sequence[float]) -> str:
    """A value in that form, with as many of the coordinates as it takes."""
    return form.replace("#", "%.17g") % tuple(coordinates[: form.count("#")])


@dataclass(frozen=True)
class Position:
    """Coordinates, and in `frame` all else that must be equal: shape, SRID, M and so on."""

    frame: str
    coordinates: tuple[float, ...]

    @classmethod
    def of(cls, text: str, metric: str) -> "Position | None":
        """The position of a value as it is read, if it has one. Lower bounds are no part of it."""
        if metric == "hamming":
            return cls(str(len(text)), tuple(map(float, text)))
        parts = _PREFIX.fullmatch(text)
        assert parts
        body = parts["body"]
        numbers = tuple(map(float, _COORDINATE.findall(body)))
        if not numbers or re.search("NULL|NaN|Infinity|LINESTRING", body):
            return None
        if metric == "cosine" and not any(numbers):
            return None
        count = len(numbers)
        if body.startswith("POINT"):
            count = 2 if metric == "sphere" or body.startswith("POINTM") else min(count, 3)
        frame = f"{parts['srid']} {_COORDINATE.sub('#', body)} {numbers[count:]}"
        return cls(frame, numbers[:count])

    def distance(self, other: "Position", metric: str) -> float:
        """Infinite between different frames."""
        if self.frame != other.frame:
            return math.inf
        if metric == "l2":
            return math.dist(self.coordinates, other.coordinates)
        if metric == "cosine":
            return math.dist(_direction(self), _direction(other)) ** 2 / 2
        if metric == "sphere":
            chord = math.dist(_on_unit_sphere(self), _on_unit_sphere(other))
            return 2 * _EARTH_RADIUS * math.asin(chord / 2)
        return sum(abs(a - b) for a, b in zip(self.coordinates, other.coordinates, strict=True))


def _direction(position: Position) -> list[float]:
    return [x / math.hypot(*position.coordinates) for x in position.coordinates]


def _on_unit_sphere(position: Position) -> tuple[float, float, float]:
    lon, lat = map(math.radians, position.coordinates)
    return math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)


class Clusters:
    """Gives one name to vectors that are within the tolerance of the first of them that it saw."""

    def __init__(self, metric: str, tolerance: float) -> None:
        self._metric = metric
        self._tolerance = tolerance
        self._centres: dict[str, Position] = {}
        self._names: dict[str, str] = {}

    def name(self, text: str) -> str:
        """The text of the cluster's first vector."""
        if text not in self._names:
            self._names[text] = self._search(text)
        return self._names[text]

    def _search(self, text: str) -> str:
        position = Position.of(text, self._metric) if self._tolerance else None
        if position:
            for name, centre in self._centres.items():
                if position.distance(centre, self._metric) <= self._tolerance:
                    return name
            self._centres[text] = position
        return text
