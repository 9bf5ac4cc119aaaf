"""Means and variances that can be added up, without the cancellation of raw sums of squares."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Moments:
    """``squares`` is the sum of squared deviations from the mean."""

    count: int
    mean: Any
    squares: Any

    def __add__(self, other: "Moments | None") -> "Moments":
        if other is None:
            return self
        count, shift = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + shift**2 * (self.count * other.count / count)
        return Moments(count, self.mean + shift * (other.count / count), squares)
