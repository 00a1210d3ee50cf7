"""How a model's coefficients vary in time: where they are discontinuous, and how many steps follow them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.graph import Node, evaluate, number, steps_in, walk

_VARIABLES = {"state", "control"}
_CLOCK = Node("time").digest
_SAMPLES = 4096  # A smooth change in time that is shorter than a few of these intervals may be missed.
# A scan for discontinuities is refined until it has this many intervals for each. One that would need more than the
# most is following something like noise.
_INTERVALS_PER_BREAK, _FIRST_SCAN, _FINEST_SCAN = 4, 2048, 2**18
_BISECTIONS = 30
_SAME_TIME = 1e-9  # of the horizon
_USUAL_BREAKS = 256  # Limits on work and memory are meant for no more, and are scaled for a longer table.
_FEWEST_PARTICLES = 32


class Timeline:
    def __init__(self, coefficients: Sequence[Node], horizon: float) -> None:
        self.coefficients, self.horizon = coefficients, horizon

    @cached_property
    def switches(self) -> bool:
        """Whether a condition or a staircase depends on the time."""
        choices = (node for node in walk(self.coefficients) if node.operation == "where" or steps_in(node))
        return any("time" in node.arguments[0].uses for node in choices)

    @cached_property
    def breaks(self) -> Array:
        """The times within the horizon at which a condition on the time alone changes, or a staircase of it steps."""
        found = [np.empty(0)]
        for node in walk(self.coefficients):
            argument = node.arguments[0] if node.operation == "where" else steps_in(node)
            if argument is None or argument.degree or "time" not in argument.uses:
                continue
            if node.operation == "data" and argument.digest == _CLOCK:
                found.append(node.leaf.places[1:][np.diff(node.leaf.values) != 0])
            else:
                stair = Node("where", argument, number(1.0), number(0.0)) if node.operation == "where" else node
                found.append(self._steps_of(stair))
        times, apart = np.sort(np.concatenate(found)), _SAME_TIME * self.horizon
        times = times[(times > apart) & (times < self.horizon - apart)]
        return times[np.diff(times, prepend=0) > apart]

    def _steps_of(self, stair: Node) -> Array:
        intervals = _FIRST_SCAN
        while True:
            times = np.linspace(0, self.horizon, intervals + 1)
            levels = np.nan_to_num(_sampled(stair, times))
            changes = np.flatnonzero(np.diff(levels))
            if _INTERVALS_PER_BREAK * len(changes) <= intervals:
                break
            if (intervals := 2 * intervals) > _FINEST_SCAN:
                return np.empty(0)
        low, high = times[changes], times[changes + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            same = np.nan_to_num(_sampled(stair, middle)) == levels[changes]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return high

    def with_breaks(self, times: Array) -> Array:
        """Return the times and the breaks. A time that lies close to a break gives way to it."""
        if not self.breaks.size:
            return times
        near = self._distance_to_break(times) < np.gradient(times) / 4
        return np.union1d(np.r_[times[[0, -1]], times[~near]], self.breaks)

    def is_break(self, times: Array) -> Array:
        if not self.breaks.size:
            return np.zeros(len(times), bool)
        return np.asarray(self._distance_to_break(times) <= _SAME_TIME * self.horizon)

    def _distance_to_break(self, times: Array) -> Array:
        after = np.searchsorted(self.breaks, times)
        around = self.breaks[np.clip([after - 1, after], 0, len(self.breaks) - 1)]
        return np.asarray(np.abs(around - times).min(axis=0))

    @property
    def length(self) -> float:
        """How many times as long as a usual model its breaks make it, and at least 1."""
        return max(len(self.breaks) / _USUAL_BREAKS, 1.0)

    def particles(self, usual: int) -> int:
        """Return fewer particles for a long model. Each one's cost is then itself an average over many periods."""
        return min(usual, max(2 * round(usual / self.length / 2), _FEWEST_PARTICLES))

    @cached_property
    def _samples(self) -> list[Array]:
        """The coefficients that depend on time alone, at even times."""
        parents = (node for node in walk([Node("add", *self.coefficients)]) if node.uses & _VARIABLES)
        timed = {
            a.digest: a for node in parents for a in node.arguments if "time" in a.uses and not a.uses & _VARIABLES
        }
        times = np.linspace(0, self.horizon, _SAMPLES + 1)
        times[-1] *= 1 - _SAME_TIME  # A discontinuity at the horizon itself has no effect.
        return [_sampled(node, times) for node in timed.values()]

    @cached_property
    def _continuous_changes(self) -> list[Array]:
        """The change of each from one sample to the next, but 0 across a break."""
        times, slack = np.linspace(0, self.horizon, _SAMPLES + 1), _SAME_TIME * self.horizon
        unbroken = np.searchsorted(self.breaks, times[:-1] - slack) == np.searchsorted(self.breaks, times[1:] + slack)
        return [np.nan_to_num(np.diff(values)) * unbroken for values in self._samples]

    @cached_property
    def variation(self) -> Array:
        """At even times, how far those coefficients have moved between their breaks, in units of their ranges."""
        ranges = (np.ptp(np.nan_to_num(values)) or 1 for values in self._samples)
        changes = [np.abs(change) / size for change, size in zip(self._continuous_changes, ranges)]
        return np.r_[0, np.cumsum(np.max(changes, axis=0))] if changes else np.zeros(2)

    @cached_property
    def equal_steps(self) -> int:
        """How many equal steps follow every coefficient's changes in time, so that no short pulse is missed."""
        return _steps_to_follow(self._samples, 64 if self.switches else 1)

    @cached_property
    def steps_beside_breaks(self) -> int:
        """The same, for steps that also end at every break."""
        if not self.breaks.size:
            return self.equal_steps
        return _steps_to_follow([np.r_[0, np.cumsum(change)] for change in self._continuous_changes], 64)


def _sampled(node: Node, times: Array) -> Array:
    return np.array([evaluate(node, {_CLOCK: t}) for t in times.tolist()])


def _steps_to_follow(samples: list[Array], steps: int) -> int:
    """Double the steps until linear interpolation leaves a tenth of each coefficient's mean deviation."""
    places = np.arange(_SAMPLES + 1)
    for values in samples:
        allowed = 0.1 * np.abs(values - np.median(values)).mean() + 1e-12 * np.abs(values).max()
        while steps < _SAMPLES:
            every = _SAMPLES // steps
            if not np.abs(np.interp(places, places[::every], values[::every]) - values).mean() > allowed:
                break
            steps *= 2
    return steps
