"""The part of a box on which two separately computed controls agree."""

from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import sobol
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.solvers.hjb import tuning


def confirmed(
    problem: Problem, policy: Policy, other: Feedback, region: Region, tolerance: float
) -> tuple[Policy, list[str]]:
    """Return the policy with its box cut back to where the other agrees, and a warning for any doubt left.

    Slabs are removed from the sides, the worst first. A declared domain is never cut, and nor is the range of the
    paths.
    """
    box, states, hull = policy.box, problem.model.states, region.tube.hull
    edges = region.spaced(np.array([box.low, box.high]), tuning.SLABS)
    places = tuning.SLABS * sobol.uniforms(np.random.default_rng(0), len(states), tuning.POINTS)
    errors, slabs = _differences(problem.horizon, policy, other, edges, places), places.astype(int)
    first, last = np.zeros(len(states), int), np.full(len(states), tuning.SLABS - 1)  # the slabs that are kept
    while True:
        removable = []  # as (error, whether it is on the upper side, axis)
        for axis in (axis for axis, state in enumerate(states) if state.domain is None):
            if edges[axis, first[axis] + 1] <= hull[0, axis]:
                removable.append((_slab_error(errors, slabs, first, last, axis, first[axis]), False, axis))
            if edges[axis, last[axis]] >= hull[1, axis]:
                removable.append((_slab_error(errors, slabs, first, last, axis, last[axis]), True, axis))
        worst, upper, axis = max(removable, default=(0.0, False, 0))
        if worst <= tolerance:
            break
        if upper:
            last[axis] -= 1
        else:
            first[axis] += 1
    axes = np.arange(len(states))
    if first.any() or (last < tuning.SLABS - 1).any():
        low, high = edges[axes, first], edges[axes, last + 1]
        policy = replace(policy, trusted=replace(box, low=low, high=high, centre=np.clip(box.centre, low, high)))
    left = [[_slab_error(errors, slabs, first, last, axis, i) for i in range(tuning.SLABS)] for axis in axes.tolist()]
    doubtful = np.array(left) > tuning.WARNING_FACTOR * tolerance
    return policy, _named(problem, doubtful, edges) if doubtful.any() else []


def _slab_error(errors: Array, slabs: Array, first: Array, last: Array, axis: int, index: int) -> float:
    """Return the typical error in one slab, among the points that lie between the first and the last kept slabs."""
    inside = ((slabs >= first[:, None]) & (slabs <= last[:, None])).all(axis=0) & (slabs[axis] == index)
    return float(np.quantile(errors[:, inside], tuning.QUANTILE)) if inside.any() else 0.0


def _differences(horizon: float, ours: Feedback, theirs: Feedback, edges: Array, places: Array) -> Array:
    """Return, as (time, point), the relative distance of ours from the range that theirs takes close by."""
    shifts = tuning.SHIFT * np.vstack([np.zeros(len(edges)), np.eye(len(edges)), -np.eye(len(edges))])
    moved = (places[:, None] + shifts.T[:, :, None]).reshape(len(edges), -1)
    x = np.array([np.interp(row, np.arange(tuning.SLABS + 1), ends) for row, ends in zip(moved, edges)])
    times = (np.arange(tuning.TIMES) + 0.25) / tuning.TIMES * horizon
    own = np.array([ours(t, x[:, : tuning.POINTS].copy()) for t in times])
    near = np.array([theirs(t, x) for t in times]).reshape(*own.shape[:2], len(shifts), -1)
    typical = np.abs(own).mean(axis=2, keepdims=True)
    least = tuning.LEAST_SIZE * np.maximum(typical, np.median(typical, axis=0)) + 1e-300
    return (np.abs(own - np.clip(own, near.min(axis=2), near.max(axis=2))) / np.maximum(np.abs(own), least)).max(axis=1)


def _named(problem: Problem, bad: Array, edges: Array) -> list[str]:
    """Return a warning that names the doubtful slabs, along the state that has the fewest."""
    axis = int(np.where(bad.any(axis=1), bad.sum(axis=1), np.inf).argmin())
    runs = np.flatnonzero(np.diff(np.r_[0, bad[axis], 0])).reshape(-1, 2)
    ranges = " and ".join(f"[{edges[axis, first]:.3g}, {edges[axis, last]:.3g}]" for first, last in runs)
    name = problem.model.state_names[axis]
    return [
        f"Away from the paths, the control is not confirmed for {name} in {ranges}: another solution differs there."
    ]
