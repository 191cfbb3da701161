"""The search for the value of a parameter at which a measure meets a target.

It looks at a few values across the range, and then at three around its best guess, ever closer and
with ever more replications. The answer is where a line fitted to the nearby values meets the
target, and its limits are Fieller's. Each step depends only on the figures so far.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from simstudy.measures.intervals import Floats

_FIRST_VALUES = 7
_Z = 1.96
_SURELY = 3.5  # A gap of this many standard errors is not due to chance.
# The last three values are this many tolerances apart, since closer ones would blur the slope.
_NARROWEST = 4
_WHOLE_TOLERANCE = 0.25  # A whole number need not be known more closely than this.
_LEAST_REPS = 30  # At least this many replications are added at a value.


class Observations(NamedTuple):
    """The figures at each candidate value, which are NaN where nothing is known."""

    value: Floats
    mcse: Floats
    reps: Floats
    attempts: NDArray[np.int64]


class Solution(NamedTuple):
    """The value at which the target is met, with its limits."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    rises: bool = True
    # The problem is "outside", "twice" or "unknown", or "imprecise" beside an answer.
    problem: str = ""


@dataclass(frozen=True)
class _FittedLine:
    root: float
    low: float
    high: float
    noise: float  # This is one replication's standard deviation, as a distance along the line.


class RootFinder:
    """The search for one root, which says what it needs next.

    Attributes
    ----------
    wanted
        The replications that it needs, by the candidate's place.
    solution
        None until it has ended.
    """

    def __init__(
        self, candidates: Floats, target: float, first_reps: int, tolerance: float, budget: int
    ) -> None:
        self._candidates = candidates
        self._target = target
        self._tolerance = tolerance
        self._budget = budget
        self._is_log = is_logarithmic(candidates[0], candidates[-1])
        self._is_whole = bool((candidates % 1 == 0).all())
        self._at = np.log(candidates) if self._is_log else candidates.astype(float)
        spread = np.linspace(self._at[0], self._at[-1], _FIRST_VALUES)
        self.wanted = {self._nearest(value): first_reps for value in spread}
        self.solution: Solution | None = None
        self._centre = math.nan
        self._reach = (spread[1] - spread[0]) / 2
        self._placed: list[int] = []

    def update(self, figures: Observations, is_rate: bool) -> None:
        known = np.flatnonzero(np.isfinite(figures.value) & np.isfinite(figures.mcse))
        if len(known) < 2:
            self.solution = Solution(problem="unknown")
            return
        rises = bool(
            np.cov(self._at[known], figures.value[known], aweights=figures.reps[known])[0, 1] >= 0
        )
        if problem := self._why_not_between(figures, known, rises, is_rate):
            self.solution = Solution(rises=rises, problem=problem)
            return
        crossing = self._crossing(figures, known, rises)
        line = self._fit(figures, known, rises, is_rate) if self._placed else None
        is_spent = sum(self.wanted.values()) >= self._budget
        if line and (is_spent or self._is_settled(line)):
            self.solution = self._solution(
                line, rises, "" if self._is_settled(line) else "imprecise"
            )
        elif is_spent:
            whole_range = _FittedLine(crossing, -math.inf, math.inf, math.inf)
            self.solution = self._solution(whole_range, rises, "imprecise")
        else:
            self._place(figures, line, crossing)

    def _why_not_between(
        self, figures: Observations, known: NDArray[np.intp], rises: bool, is_rate: bool
    ) -> str:
        binomial = (
            np.sqrt(self._target * (1 - self._target) / figures.reps[known]) if is_rate else 0
        )
        gap = (figures.value[known] - self._target) * (1 if rises else -1)
        margin = _SURELY * np.maximum(figures.mcse[known], binomial)
        is_short = gap < -margin
        is_past = gap > margin
        if not (is_past[0] or is_short[-1]):
            return ""
        return "twice" if is_short.any() and is_past.any() else "outside"

    def _crossing(self, figures: Observations, known: NDArray[np.intp], rises: bool) -> float:
        """Return where the monotone curve that fits all values best meets the target."""
        sign = 1 if rises else -1
        curve = optimize.isotonic_regression(
            sign * figures.value[known], weights=figures.reps[known]
        ).x
        return float(np.interp(sign * self._target, curve, self._at[known]))

    def _fit(
        self, figures: Observations, known: NDArray[np.intp], rises: bool, is_rate: bool
    ) -> _FittedLine | None:
        """Fit a line, or return None if it slopes the wrong way or too little to be sure."""
        near = known[(known >= self._placed[0]) & (known <= self._placed[-1])]
        if len(near) < 2:
            return None
        at = self._at[near]
        count = figures.reps[near]
        gap, variance = _straightened(
            figures.value[near], figures.mcse[near], count, self._target, is_rate
        )
        total = count.sum()
        middle, level = float(count @ at / total), float(count @ gap / total)
        spread = float(count @ (at - middle) ** 2)
        slope = float(count @ ((at - middle) * gap) / spread)
        noise = math.sqrt(variance) / abs(slope) if slope else math.inf
        misfit = float(count @ (gap - level - slope * (at - middle)) ** 2)
        spare = len(near) - 2
        # A poor fit means that the measure is curved or jagged.
        if spare and misfit > variance * special.chdtri(spare, 0.01):
            variance = misfit / spare
        if (
            slope == 0
            or (slope > 0) != rises
            or (doubt := _Z**2 * variance / (spread * slope**2)) >= 1
        ):
            return None
        shift = -level / slope
        half = _Z / abs(slope) * math.sqrt(variance * ((1 - doubt) / total + shift**2 / spread))
        low, high = (middle + (shift + side * half) / (1 - doubt) for side in (-1, 1))
        return _FittedLine(middle + shift, low, high, noise)

    def _allowed(self) -> float:
        """Return the half-width that the limits may have, on the scale of the search."""
        value = math.exp(self._centre) if self._is_log else self._centre
        size = value if self._is_log else max(abs(value), np.ptp(self._candidates) / 10)
        allowed = max(self._tolerance * size, _WHOLE_TOLERANCE if self._is_whole else 0)
        return allowed / value if self._is_log else allowed

    def _is_settled(self, line: _FittedLine) -> bool:
        first, last = self._at[self._placed[0]], self._at[self._placed[-1]]
        is_amid = first <= np.clip(line.root, self._at[0], self._at[-1]) <= last
        is_close = self._reach <= 1.1 * _NARROWEST * self._allowed()
        is_beyond = line.high < self._at[0] or line.low > self._at[-1]
        return bool(
            is_amid and is_close and (is_beyond or line.high - line.low <= 2 * self._allowed())
        )

    def _solution(self, line: _FittedLine, rises: bool, problem: str) -> Solution:
        if line.high < self._at[0] or line.low > self._at[-1]:
            return Solution(rises=rises, problem="outside")
        limits = np.clip([line.root, line.low, line.high], self._at[0], self._at[-1])
        limits = np.clip(
            np.exp(limits) if self._is_log else limits, self._candidates[0], self._candidates[-1]
        )
        return Solution(float(limits[0]), float(limits[1]), float(limits[2]), rises, problem)

    def _place(self, figures: Observations, line: _FittedLine | None, crossing: float) -> None:
        spent = sum(self.wanted.values())
        if line is None:
            self._centre = crossing
            added = spent / 2 if self._placed else spent / 3
            if self._placed:  # The measure is too flat to tell at this distance.
                self._reach = min(1.5 * self._reach, np.ptp(self._at) / 2)
        else:
            lowest = self._centre - 2 * self._reach
            highest = self._centre + 2 * self._reach
            self._centre = float(
                np.clip(np.clip(line.root, lowest, highest), self._at[0], self._at[-1])
            )
            narrowest = _NARROWEST * self._allowed()
            self._reach = max(
                narrowest, min(self._reach, max(self._reach / 2.5, 0.6 * (line.high - line.low)))
            )
        middle = self._nearest(self._centre)
        left = min(self._nearest(self._centre - self._reach), max(middle - 1, 0))
        right = max(self._nearest(self._centre + self._reach), min(middle + 1, len(self._at) - 1))
        self._placed = sorted({left, middle, right})
        if line is not None:
            # The slope must be plain at this distance, and at the last the tolerance must be met.
            error = max(self._allowed() / _Z, self._reach / 7)
            held = np.nansum(figures.reps[left : right + 1])
            added = min(1.1 * (line.noise / error) ** 2 - held, 2 * spent)
            added = max(added, held / 5)
        reps_per_value = max(
            math.ceil(min(added, self._budget - spent) / len(self._placed)), _LEAST_REPS
        )
        for place in self._placed:
            self.wanted[place] = int(figures.attempts[place]) + reps_per_value

    def _nearest(self, position: float) -> int:
        return int(np.abs(self._at - position).argmin())


def is_logarithmic(low: float, high: float) -> bool:
    """Return whether a range is searched on the log scale."""
    return low > 0 and high >= 3 * low


def _straightened(
    value: Floats, mcse: Floats, count: Floats, target: float, is_rate: bool
) -> tuple[Floats, float]:
    """Return the gaps to the target on a nearly linear scale, and a replication's variance there.

    That scale is the probit for power, and the logarithm for errors and widths.
    """
    if is_rate:
        probit = special.ndtri(target)
        variance = target * (1 - target) * 2 * math.pi * math.exp(probit**2)
        return special.ndtri((value * count + target) / (count + 1)) - probit, variance
    if target > 0 and (value > 5 * mcse).all():
        return np.log(value / target), float(count @ (count * (mcse / value) ** 2) / count.sum())
    return value - target, float(count @ (count * mcse**2) / count.sum())


def candidates_between(low: float, high: float, is_whole: bool, count: int) -> list[float]:
    """Return round values, fixed in advance so that a search that is run again finds its cells."""
    values = (np.geomspace if is_logarithmic(low, high) else np.linspace)(low, high, count)
    places = -np.floor(np.log10(np.gradient(values))).astype(int)
    inner = [
        round(value) if is_whole else round(value, int(decimals))
        for value, decimals in zip(values.tolist(), places, strict=True)
    ]
    return sorted({low, high, *(value for value in inner if low < value < high)})
