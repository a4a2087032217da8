"""The running mean of what is watched, with a bounded number of its earlier values for the plot."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_MOST_POINTS = 100
_RECENT_POINTS = 10


@dataclass(frozen=True)
class Point:
    """Σ d x and Σ d over all observations, once so many examples had come."""

    examples: int = 0
    total: float = 0.0
    weight: float = 0.0


@dataclass(frozen=True)
class History:
    """The sums now, and after every ``stride`` observations. The stride doubles whenever the points are too many."""

    observations: int = 0
    latest: Point = Point()
    stride: int = 1
    points: tuple[Point, ...] = ()

    def after(self, values: NDArray, counts: NDArray, arrivals: NDArray) -> "History":
        """Give the history after more observations. They are added one by one, so batches do not change a bit."""
        totals = np.append(self.latest.total, counts * values).cumsum()[1:]
        weights = np.append(self.latest.weight, counts).cumsum()[1:]

        def point_at(index: int) -> Point:
            return Point(int(arrivals[index]), float(totals[index]), float(weights[index]))

        observations = self.observations + len(values)
        stride = self.stride
        points = self.points
        while observations // stride > _MOST_POINTS:
            stride *= 2
            points = points[1::2]
        first_due = stride - 1 - self.observations % stride
        points += tuple(map(point_at, range(first_due, len(values), stride)))
        return History(observations, point_at(-1), stride, points)

    @property
    def mean(self) -> float:
        """The mean since the start, or NaN."""
        return _mean_between(Point(), self.latest)

    @property
    def recent_mean(self) -> float:
        """The mean of the latest tenth or so, once there are any observations."""
        return self.curve()[2][-1]

    def curve(self) -> tuple[list[int], list[float], list[float]]:
        """Give numbers of examples, and at each the mean since the start and that of the latest tenth or so."""
        points = [Point(), *self.points]
        if self.latest != points[-1]:
            points.append(self.latest)
        examples = [point.examples for point in points[1:]]
        overall = [_mean_between(Point(), point) for point in points[1:]]
        recent = [_mean_between(points[max(0, end - _RECENT_POINTS)], points[end]) for end in range(1, len(points))]
        return examples, overall, recent


def _mean_between(start: Point, end: Point) -> float:
    if end.weight <= start.weight:
        return math.nan
    return (end.total - start.total) / (end.weight - start.weight)
