"""What a section of the benchmark is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median

from bench.speed.job import Job, Measured
from bench.speed.measure import Measurement


@dataclass(frozen=True)
class Target:
    """`figure` takes the measurement of each of `jobs`. With no `must`, it is only reported."""

    what: str
    jobs: tuple[Measured, ...]
    figure: Callable[..., float]
    must: float | None = None
    aim: float | None = None

    def meets(self, limit: float, value: float) -> bool:
        """The aim lies on the good side of `must`, which tells whether more is better."""
        if self.must is not None and self.aim is not None and self.aim > self.must:
            return value >= limit
        return value <= limit


@dataclass(frozen=True)
class Section:
    """Targets, and further jobs that are measured for their own sake."""

    targets: list[Target]
    others: list[Job] = field(default_factory=list)

    @property
    def jobs(self) -> list[Measured]:
        return [*(job for target in self.targets for job in target.jobs), *self.others]


def time_ratio(one: Measurement, other: Measurement) -> float:
    return one.seconds / other.seconds


def ratio_in_turns(one: Measurement, other: Measurement) -> float:
    """The median over the turns. Two runs that follow one another find the machine most alike."""
    return median(ours / theirs for ours, theirs in zip(one.times, other.times, strict=True))


def times_as_fast(ours: Measurement, *others: Measurement) -> float:
    """Against the fastest of the others."""
    return min(other.seconds for other in others) / ours.seconds
