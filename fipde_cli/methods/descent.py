"""Algorithms 1 and 2 of the paper: simulate, solve the adjoint, take a proximal step, add momentum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fipde_cli.adjoint.archive import nest, part
from fipde_cli.adjoint.protocol import AdjointSolver, Gradient, Memory
from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.methods.progress import Snapshot
from fipde_cli.model.problem import Problem
from fipde_cli.particles.euler import Path, simulate
from fipde_cli.particles.sample import Sample

# Near the optimum, the cost's curvature under feedback lies between once and twice the local curvature.
NATURAL_STEP = 0.7
_PATIENCE = 40
_FLATTEST = 1000.0


@dataclass(frozen=True)
class Rule:
    momentum: bool
    tolerance: float
    loosest: float
    fixed_step: float | None = None
    safeguards: bool = True
    flat_demands_more: bool = False  # whether the tolerance tightens where a small residual leaves a large error

    def tolerance_at(self, age: int) -> float:
        """Slow convergence comes of kinks and switches, whose other errors are far larger, so the demand eases."""
        return max(self.tolerance, min(self.tolerance * 2 ** (min(age, 500) // 10 - 1), self.loosest))

    def demand(self, state: "State") -> float:
        return self.tolerance_at(state.age) / (max(state.flatness / 3, 1) if self.flat_demands_more else 1)


@dataclass(frozen=True)
class State:
    """phi is the control; the next gradient is taken at psi, which is phi itself when it is None."""

    phi: Array
    psi: Array | None = None
    iteration: int = 0
    age: int = 0  # iterations at this resolution
    cost: float = math.nan
    lowest_cost: float = math.inf
    run: int = 0  # steps since the momentum last restarted
    step: float = NATURAL_STEP
    ceiling: float = NATURAL_STEP
    gain: float = 0.0  # how much the last step lowered the cost
    direction: Array = field(default_factory=lambda: np.empty(0))
    # In the units of `direction`: how far psi is ahead of phi, and how far it moved in the last step.
    lead: Array = field(default_factory=lambda: np.zeros(1))
    moved: Array = field(default_factory=lambda: np.zeros(1))
    flatness: float = 1.0  # the control's error per unit of residual, at its largest so far
    last_flatness: float = 1.0
    lowest_gap: float = math.inf
    waited: int = 0
    memory: Memory = field(default_factory=dict)

    def snapshot(self) -> Snapshot:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "memory"}
        return {name: np.asarray(v) for name, v in values.items() if v is not None} | nest("memory", self.memory)

    @classmethod
    def restore(cls, arrays: Snapshot) -> "State":
        values: dict[str, Any] = {name: v if v.ndim else v.item() for name, v in arrays.items() if "." not in name}
        return cls(**values, memory=part("memory", arrays))


@dataclass(frozen=True)
class Point:
    """A state, with the particles and the gradient of its psi."""

    state: State
    path: Path
    gradient: Gradient
    tolerance: float
    demand: float  # the residual to aim for, which is below the tolerance if the cost is flat

    @property
    def stationary(self) -> bool:
        return self.state.psi is None and self.residual <= self.demand

    @property
    def acceptable(self) -> bool:
        return self.residual <= self.tolerance

    @property
    def residual(self) -> float:
        return self.gradient.stationarity.residual

    @property
    def drifting(self) -> bool:
        """The gradient leads away from the lowest Euler cost, so the time step is too long for the two to agree."""
        state = self.state
        rise = state.cost - state.lowest_cost
        return (
            state.age > 20
            and state.gain < 0
            and self.residual > 0.01
            and rise > 1e-3 * self.gradient.stationarity.worth
        )

    @property
    def stalled(self) -> bool:
        return self.state.waited > (_PATIENCE if self.state.step > 1e-4 else 8) or not self.state.step


@dataclass(frozen=True)
class Descent:
    problem: Problem
    solver: AdjointSolver
    sample: Sample
    rule: Rule

    def points(self, state: State) -> Iterator[Point]:
        """The iterates from `state` on, without end."""
        path = None
        while True:
            psi = state.phi if state.psi is None else state.psi
            path = path or self._simulate(psi, keep=True)
            if math.isnan(state.cost):
                state = replace(state, cost=path.cost, lowest_cost=path.cost)
            gradient = self.solver.gradient(psi, path, state.memory)
            yield Point(state, path, gradient, self.rule.tolerance_at(state.age), self.rule.demand(state))
            del path
            state, path = self._advance(state, gradient)
            del gradient

    def _advance(self, state: State, gradient: Gradient) -> tuple[State, Path | None]:
        """The next state, and its particles if they are already known."""
        rule, measures = self.rule, gradient.stationarity
        if rule.safeguards:
            state = _safeguarded(_with_flatness(state, gradient), gradient)
        # Stationarity counts only at phi itself, so the step that is expected to reach it has no momentum.
        expected = measures.residual * min(measures.gap / state.lowest_gap or 1.0, 1.0) if state.lowest_gap else 0.0
        plain = not rule.momentum or (rule.safeguards and expected <= rule.demand(state))
        momentum = 0.0 if plain else state.run / (state.run + 3)
        path: Path | None
        if rule.fixed_step is not None:
            phi = gradient.step(rule.fixed_step, False)
            path = self._simulate(phi, keep=not momentum)
        else:
            phi, path, step = self._backtrack(state, gradient, keep=not momentum)
            if path is None:  # No step is good enough: stay, and drop the momentum if there was any.
                step = state.step if state.psi is not None else 0.0
                return replace(state, psi=None, iteration=state.iteration + 1, run=0, step=step, gain=0.0), None
            state = replace(state, step=step)
        progress = measures.gap < 0.99 * state.lowest_gap or path.cost < state.lowest_cost - 1e-3 * measures.worth
        stride = (rule.fixed_step * measures.curvature if rule.fixed_step else state.step) * measures.direction
        lead = momentum * (stride + (state.lead if state.lead.shape == stride.shape else 0))
        following = replace(
            state,
            lead=lead,
            moved=stride + lead,
            phi=phi,
            psi=self.solver.extrapolate(phi, state.phi, momentum) if momentum else None,
            iteration=state.iteration + 1,
            age=state.age + 1,
            cost=path.cost,
            lowest_cost=min(state.lowest_cost, path.cost),
            run=state.run + 1,
            gain=state.cost - path.cost,
            direction=measures.direction,
            lowest_gap=min(state.lowest_gap, measures.gap) if progress else state.lowest_gap,
            waited=0 if progress else state.waited + 1,
            memory=gradient.memory,
        )
        if not momentum:
            return following, path
        try:
            return following, self._simulate(following.psi, keep=True)
        except NumericalError:
            if not rule.safeguards:
                raise
            return replace(following, psi=None, run=0), None

    def _backtrack(self, state: State, gradient: Gradient, keep: bool) -> tuple[Array, Path | None, float]:
        """Shorten the step until the cost does not rise by much.

        The gradient is the continuous problem's, so close to the optimum the Euler cost may rise a little.
        """
        step = state.step
        for _ in range(3 if state.psi is not None else 25):
            phi = gradient.step(step, True)
            try:
                path = self._simulate(phi, keep)
            except NumericalError:
                step /= 8
                continue
            slack = 0.03 * gradient.stationarity.worth + 3e-3 * min(path.cost_size, abs(state.cost))
            if path.cost <= state.lowest_cost + slack:
                return phi, path, step
            step /= 3
        return state.phi, None, step

    def _simulate(self, iterate: Any, keep: bool) -> Path:
        return simulate(self.problem, self.solver.policy(iterate), self.sample, keep)


def _with_flatness(state: State, gradient: Gradient) -> State:
    """How little the residual changed over the last move, if it did so twice running, close to the solution."""
    measures = gradient.stationarity
    if (
        state.moved.shape != measures.direction.shape
        or state.direction.shape != state.moved.shape
        or measures.residual > 0.05
    ):
        return state
    length, fall = float(state.moved @ state.moved), float((state.direction - measures.direction) @ state.moved)
    flatness = min(length / fall, _FLATTEST) if fall > 0 else 1.0
    return replace(state, last_flatness=flatness, flatness=max(state.flatness, min(flatness, state.last_flatness)))


def _safeguarded(state: State, gradient: Gradient) -> State:
    """Restart the momentum when the residual grows, and shorten the step when it overshoots."""
    measures, before = gradient.stationarity, state.direction
    run, step, ceiling = state.run, min(2 * state.step, state.ceiling), state.ceiling
    if before.shape == measures.direction.shape and (length := float(before @ before)):
        # For plain steps on a quadratic, this is 1 - step * curvature.
        ratio = float(measures.direction @ before) / length
        grew = float(measures.direction @ measures.direction) > length
        if ratio < -0.6:
            run, step = 0, state.step * max(1 / (1 - ratio), 0.2)
            # Far from the optimum, an overshoot says little about the curvature near it.
            ceiling = 0.75 * state.step if measures.residual > 0.3 else step
        elif grew and (ratio < 0.95 or state.gain <= 0):  # Steady steps that lower the cost may grow.
            run = 0
            if state.psi is None and ratio < 0.8 and state.gain <= 0:
                step = ceiling = 0.7 * state.step
    return replace(state, run=run, step=step, ceiling=ceiling)
