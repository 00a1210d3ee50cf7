"""Algorithms 1 and 2 of the paper: accelerated proximal gradient steps on a feedback control.

With the Hamiltonian H = f + b . u + tr(sigma^T Du sigma), iteration m takes four steps:

1. Simulate the particles under psi_m, which gives the flow of laws.
2. Solve the linear adjoint equation -du/dt = L u + D_x H, u(T) = D_x g, where L is the generator under psi_m.
3. Set phi_{m+1} = prox_{tau l}(psi_m - tau D_a H), at every time and point of the box.
4. Set psi_{m+1} = phi_{m+1} + m / (m + 3) (phi_{m+1} - phi_m).

For the planner, the derivatives of H and g include those in the law (the Lions derivative). The residual is
|phi - prox(phi - D_a H / c)| / |phi|, where c is the cost's local curvature in the control.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import passes
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path, simulate
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.solvers.fipde.adjoint.protocol import AdjointSolver, Gradient, Memory
from fipde_cli.solvers.fipde.secants import Secants
from fipde_cli.solvers.fipde.step_rule import StepRule, tolerable
from fipde_cli.solvers.fipde.stopping_rule import StoppingRule


@dataclass(frozen=True)
class State:
    """phi is the control, at this `cost`. The next gradient is taken at psi, which is phi itself when it is None."""

    phi: Array
    steps: StepRule
    stop: StoppingRule
    psi: Array | None = None
    iteration: int = 0
    cost: float = math.nan
    memory: Memory = field(default_factory=dict)
    secants: Secants = field(default_factory=Secants)


@dataclass(frozen=True)
class Descent:
    problem: Problem
    solver: AdjointSolver
    sample: Sample
    plain_end: bool = True  # whether the last iterate must be a proximal step, with its exact zeros

    def points(self, state: State) -> Iterator["Point"]:
        """Yield the iterates from `state` on, without end."""
        path = None
        while True:
            psi = state.phi if state.psi is None else state.psi
            path = path or self._simulate(psi, keep=True)  # 1. The particles under psi.
            if math.isnan(state.cost):
                state = replace(state, cost=path.cost, stop=replace(state.stop, lowest_cost=path.cost))
            gradient = self.solver.gradient(psi, path, state.memory)  # 2. The adjoint PDE.
            yield Point(state, path, gradient)
            del path
            state, path = self._mix(state, gradient) or self._advance(state, gradient)
            del gradient

    def _advance(self, state: State, gradient: Gradient) -> tuple[State, Path | None]:
        """Return the next state, and its particles if they are already known."""
        measures, ahead, iteration = gradient.stationarity, state.psi is not None, state.iteration + 1
        state = replace(state, secants=state.secants.dropped(measures))
        stop = state.stop.informed(measures, state.steps)
        steps = state.steps.adapted(measures, stop.gain, ahead)
        momentum = steps.momentum(ending=stop.expects_end(measures))

        def step(size: float, natural: bool) -> tuple[Array, Path]:
            phi = gradient.step(size, natural)  # 3. The proximal step from psi.
            return phi, self._simulate(phi, keep=not momentum)

        ceiling = math.inf if self.problem.game else stop.lowest_cost  # The way to an equilibrium may raise the cost.
        taken = steps.take(step, measures, ceiling, state.cost, ahead)
        if taken is None:
            return replace(state, psi=None, iteration=iteration, steps=steps.refused(ahead), stop=stop.idled()), None
        phi, path, steps = taken
        psi = self.solver.extrapolate(phi, state.phi, momentum) if momentum else None  # 4. The momentum.
        steps, stop = steps.after(measures, momentum), stop.after(measures, state.cost, path.cost, self.problem.game)
        following = replace(state, phi=phi, psi=psi, steps=steps, stop=stop, iteration=iteration)
        following = replace(following, cost=path.cost, memory=gradient.memory)
        return (following, path) if psi is None else self._with_particles(following, psi)

    def _mix(self, state: State, gradient: Gradient) -> tuple[State, Path] | None:
        """Take the step with Anderson's momentum. Return None if that does not apply, or raises the cost."""
        measures, steps, secants = gradient.stationarity, state.steps, state.secants
        linear = self.solver.linear and self.problem.quadratic.all()
        if not (linear and steps.accelerated and steps.guarded and steps.fixed is None and secants.apply(measures)):
            return None
        stop = state.stop.informed(measures, steps)
        steps = steps if secants.directions.size else steps.adapted(measures, stop.gain, state.psi is not None)
        phi, before = gradient.step(steps.size, True), [state.phi, secants.earlier]
        weights = np.empty(0) if self.plain_end and stop.expects_end(measures) else secants.weights(measures)
        if any(iterate.shape != phi.shape for iterate, _ in zip(before, weights)):
            return None
        psi = None
        if weights.size:
            behind = passes.combine(1 + weights.sum(), phi, -weights[0], before[0])
            behind = passes.combine(1.0, behind, -weights[1], before[1]) if weights[1:].size else behind
            psi = self.solver.extrapolate(phi, behind, 1.0)
        try:
            path = self._simulate(phi if psi is None else psi, keep=True)
        except NumericalError:
            return None
        if not (self.problem.game or tolerable(path, measures, stop.lowest_cost, state.cost)):
            return None
        secants, lead = secants.after(measures, steps.size, weights, state.phi)
        stop = stop.after(measures, state.cost, path.cost, self.problem.game)
        following = replace(state, phi=phi, psi=psi, steps=steps.led(measures, lead), stop=stop, secants=secants)
        return replace(following, iteration=state.iteration + 1, cost=path.cost, memory=gradient.memory), path

    def _with_particles(self, state: State, psi: Array) -> tuple[State, Path | None]:
        """Simulate under psi, and drop a momentum that carries the particles out of the finite numbers."""
        try:
            return state, self._simulate(psi, keep=True)
        except NumericalError:
            if not state.steps.guarded:
                raise
            return replace(state, psi=None, steps=replace(state.steps, run=0)), None

    def _simulate(self, iterate: Array, keep: bool) -> Path:
        return simulate(self.problem, self.solver.policy(iterate), self.sample, keep)


@dataclass(frozen=True)
class Point:
    """A state, with the particles and the gradient of its psi."""

    state: State
    path: Path
    gradient: Gradient

    @property
    def residual(self) -> float:
        return self.gradient.stationarity.residual

    @property
    def stationary(self) -> bool:
        return self.state.psi is None and self.residual <= self.state.stop.demand

    @property
    def acceptable(self) -> bool:
        return self.residual <= self.state.stop.tolerance

    @property
    def stalled(self) -> bool:
        return self.state.stop.stalled(self.state.steps)
