"""The paper's own residual approximation: perceptrons, Adam on the weighted loss, and supervised refits.

An iterate is the control network's weights, the scale of each of its outputs, and each control's proximal step at
each time. The paper fits the control itself, and those steps are 0. Otherwise the network is fitted to the
proximal map's argument, so that zeros are exact.
"""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array, packed, rms
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import sobol
from fipde_cli.montecarlo.euler import Path
from fipde_cli.montecarlo.sample import Stream, generator
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import CorrectedField, Feedback, Field, Policy
from fipde_cli.policies.inputs import Inputs, Motion
from fipde_cli.policies.perceptron import Perceptron, PerceptronField
from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.network import residual
from fipde_cli.solvers.fipde.adjoint.network.optimiser import Adam
from fipde_cli.solvers.fipde.adjoint.protocol import Gradient, Memory


@dataclass(frozen=True)
class Training:
    depth: int
    width: int
    activation: str
    batch: int
    adjoint: Adam
    refit: Adam
    terminal_weight: float
    boundary_weight: float
    weights_halve_after: int
    prox_last: bool


@dataclass
class Pool:
    """The equation at the points that mini-batches are drawn from; arrays have a row per point.

    The residual of a correction w is  dw/dt + L w + coupling . (w, z) + forcing.
    """

    streams: Array  # the network's inputs, as `Perceptron` takes them
    coupling: Array
    z_entries: list[tuple[int, int]]
    ends: Array  # inputs at the final time, then on the boundary
    final: Array
    forcing: Array

    def loss(self, network: Perceptron, weights: Array, rows: Array, eta: tuple[float, float]) -> tuple[float, Array]:
        """`rows` picks the interior, final and boundary points."""
        inner, last, side = rows
        count, states = len(inner), self.final.shape[1]
        weights = weights.astype(self.streams.dtype)
        out, tape = network.forward(weights, self.streams[:, inner])
        known = np.column_stack([out[0], *(out[2 + k, :, i] for i, k in self.z_entries)])
        coupling = self.coupling[inner]
        interior = out[1] + (coupling @ known[:, :, None])[:, :, 0] + self.forcing[inner]
        bar, pulled = np.zeros_like(out), (interior[:, None] @ coupling)[:, 0]
        bar[0], bar[1] = pulled[:, :states], interior
        for column, (i, k) in enumerate(self.z_entries, states):
            bar[2 + k, :, i] = pulled[:, column]
        ends, ends_tape = network.forward(weights, np.vstack([self.ends[0, last], self.ends[1, side]])[None])
        ends[0, :count] -= self.final[last]
        weighted = ends * np.repeat(eta, count).astype(ends.dtype)[:, None]
        gradient = network.backward(weights, tape, bar)[0] + network.backward(weights, ends_tape, weighted)[0]
        return float(np.vdot(interior, interior) + np.vdot(ends, weighted)) / count, gradient * np.float64(2 / count)


class GalerkinSolver:
    linear = False

    def __init__(self, problem: Problem, box: Box, steps: int, base: Field | None, plan: Training, seed: int) -> None:
        self.problem, self.box, self.base, self.plan, self.seed = problem, box, base, plan, seed
        shape = plan.depth, plan.width, plan.activation
        self._adjoint_net, self._control_net = (
            Perceptron.of(1 + len(Inputs(box).origin), outputs, *shape, separate=True)
            for outputs in (problem.states, problem.controls)
        )
        self._slices = np.unique(np.linspace(0, steps, tuning.POOL_TIMES).round().astype(int))
        self._times = self._slices * problem.horizon / steps
        levels = sobol.uniforms(self._random(0), problem.states, len(self._slices) * tuning.POOL_POINTS)
        self._sites = [packed(x) for x in np.split(box.at(levels), len(self._slices), axis=1)]
        # The paper draws its points uniformly, so the inputs are scaled to the box and not to the particles.
        self._scaling = Box(box.low, box.high, box.periodic, box.low + box.width / 2, box.width / 3)

    def start(self, policy: Policy | None) -> Array:
        controls = self.problem.controls
        blank = np.pad(self._control_net.initial(self._random(1)), (0, controls * (1 + len(self._times))))
        if policy is None:
            return blank
        if not self.plan.prox_last:
            return self._refit(blank, self._values(policy), 0.0)
        tau = np.stack([np.broadcast_to(policy.tau(t), (controls, 1)) for t in self._times], axis=1)
        return self._refit(blank, self._values(policy.field.nearest), tau)

    def policy(self, iterate: Array) -> Policy:
        weights, scale, tau = self._parts(iterate)
        thresholds = np.column_stack([self._times, tau[:, :, 0].T])
        return Policy(self._field(self._control_net, weights, scale), self.problem.nonsmooth, thresholds)

    def extrapolate(self, phi: Array, previous: Array, momentum: float) -> Array:
        now, before = (self._values(self.policy(iterate).field) for iterate in (phi, previous))
        return self._refit(phi, now + momentum * (now - before), self._parts(phi)[2])

    def gradient(self, psi: Array, path: Path, memory: Memory) -> Gradient:
        problem, control = self.problem, self._values(self.policy(psi))
        slices = []
        for j, (step, x) in enumerate(zip(self._slices, self._sites)):
            law = path.laws[step]
            law = problem.running.law(
                law.t, packed(law.cloud.x[:, : tuning.POOL_PARTICLES]), packed(law.cloud.a[:, : tuning.POOL_PARTICLES])
            )
            slices.append((law, problem.running.points(law, x, packed(control[:, j]))))
        u, memory = self._train(slices, path, memory)
        gradient, curvature = np.empty_like(control), np.empty_like(control)
        for j, (law, at) in enumerate(slices):
            residual.set_multipliers_from(problem, u, law)
            y, z, slopes = residual.adjoint_at(problem, u, law, at)
            derivatives = problem.running.gradient(law, at, y, z)
            protocol.require_finite(problem, law, at, derivatives)
            gradient[:, j] = slope = derivatives[problem.states :]
            metric = protocol.metric(problem, problem.curvature(law, at, y, z, slopes), slope, at.a, self._times[1])
            curvature[:, j] = np.quantile(metric, 0.9, axis=1, keepdims=True)
        target = protocol.proximal_target(problem, control, gradient, 1 / curvature, self._times[:, None])

        def step_by(size: float, natural: bool) -> Array:
            tau = size / curvature if natural else size
            if not self.plan.prox_last:
                return self._refit(
                    psi, protocol.proximal_target(problem, control, gradient, tau, self._times[:, None]), 0.0
                )
            share, argument, before = tau * curvature, self._values(self.policy(psi).field), self._parts(psi)[2]
            argument += share * (control - gradient / curvature - argument)
            return self._refit(psi, argument, np.maximum(before + share * (1 / curvature - before), 0)[:, :, :1])

        return Gradient(
            protocol.stationarity(problem, control, target, curvature, tuning.POOL_POINTS), step_by, u, memory
        )

    def _train(self, slices: list[tuple[Law, Points]], path: Path, memory: Memory) -> tuple[Field, Memory]:
        problem, plan, network = self.problem, self.plan, self._adjoint_net
        solves = int(memory.get("solves", 0))
        random = self._random(2, solves)
        weights = memory["weights"] if solves else network.initial(random)
        pool = self._pool(slices, path, random)
        scale = float(memory["scale"]) if solves else 1.0
        final = pool.final

        def solution(weights: Array) -> Field:
            correction = self._field(network, weights, np.full(problem.states, scale))
            return correction if self.base is None else CorrectedField(self.base, correction)

        factor = 0.5 if solves >= plan.weights_halve_after else 1.0
        eta = factor * plan.terminal_weight, factor * plan.boundary_weight

        def objective(weights: Array) -> tuple[float, Array]:
            return pool.loss(network, weights, random.integers(len(final), size=(3, plan.batch)), eta)

        state = plan.adjoint.start(weights)
        for done in range(0, plan.adjoint.steps, tuning.POOL_REFRESH):
            # The nonlocal terms need the network at every particle, so they lag behind the training.
            forcing = self._forcing(slices, solution(state[0, : network.size]))
            if not solves and not done:
                scale = float(np.hypot(rms(final), rms(forcing))) or 1.0
            pool.forcing, pool.final = forcing / scale, final / scale
            state = plan.adjoint.run(
                state, network.size, objective, min(tuning.POOL_REFRESH, plan.adjoint.steps - done)
            )
        weights = state[0, : network.size]
        return solution(weights), {"weights": weights, "scale": np.array(scale), "solves": np.array(solves + 1)}

    def _pool(self, slices: list[tuple[Law, Points]], path: Path, random: np.random.Generator) -> Pool:
        """Time is measured in horizons, so that the loss's weights do not depend on its unit."""
        problem, horizon = self.problem, self.problem.horizon
        encoder = self._field(self._adjoint_net, np.empty(0), np.empty(0))
        unknowns = problem.states + len(problem.z_entries)
        streams, couplings = [], []
        for law, at in slices:
            drift, noise = problem.coefficients(law, at)
            directions = list(problem.noise_matrix(noise).swapaxes(0, 1))
            moved = encoder.inputs.motion(at.x, Motion(drift, 0 * drift, directions))
            stream = np.zeros((2 + problem.model.brownians, tuning.POOL_POINTS, self._adjoint_net.sizes[0]))
            stream[0], stream[1, :, 0], stream[1, :, 1:] = encoder.encode(law.t, at.x), 2, horizon * moved.drift.T
            for row, column in zip(stream[2:], moved.shared):
                row[:, 1:] = horizon**0.5 * column.T
            streams.append(stream)
            residual.set_multipliers_from(problem, lambda t, x: np.zeros_like(x), law)
            units = np.vstack([np.zeros(unknowns), np.eye(unknowns)])[:, :, None].repeat(tuning.POOL_POINTS, axis=2)
            sources = np.array([problem.running.gradient(law, at, *np.split(v, [problem.states])) for v in units])
            coupling = horizon * (sources[1:] - sources[0])[:, : problem.states].T
            coupling[:, :, problem.states :] /= horizon**0.5
            couplings.append(coupling)
        x = np.hstack(self._sites)
        final = protocol.terminal_gradient(problem, path.final, x)
        if self.base is not None:
            final = final - self.base(horizon, x)
        side, count = x.copy(), x.shape[1]
        axis = random.integers(problem.states, size=count)
        side[axis, np.arange(count)] = np.where(random.random(count) < 0.5, self.box.low[axis], self.box.high[axis])
        ends = np.array([encoder.encode(horizon, x), encoder.encode(horizon * random.random(count), side)])
        inner, ends = np.hstack(streams).astype(np.float32), ends.astype(np.float32)
        return Pool(inner, np.vstack(couplings), problem.z_entries, ends, final.T, np.empty(0))

    def _forcing(self, slices: list[tuple[Law, Points]], u: Field) -> Array:
        """The residual of the candidate alone, with the nonlocal terms of the whole solution `u`."""
        problem, rows = self.problem, []
        base = self.base or (lambda t, x: np.zeros_like(x))
        for law, at in slices:
            residual.set_multipliers_from(problem, u, law)
            source = problem.running.gradient(law, at, *residual.adjoint_at(problem, base, law, at)[:2])
            rows.append(source[: problem.states] + residual.transport(problem, base, law, at))
        return problem.horizon * np.hstack(rows).T

    def _refit(self, iterate: Array, values: Array, tau: Array | float) -> Array:
        """The control network nearest to `values` (control, time, point), starting from `iterate`."""
        network, random = self._control_net, self._random(3)
        weights, scale, steps = self._parts(iterate)
        wanted = values.reshape(len(values), -1).T
        scale = np.where(scale > 0, scale, np.sqrt(np.square(wanted).mean(axis=0)))
        wanted = wanted / np.where(scale > 0, scale, 1)
        inputs = self._field(network, weights, scale).encode(
            self._times.repeat(tuning.POOL_POINTS), np.hstack(self._sites)
        )
        inputs, wanted = inputs.astype(np.float32), wanted.astype(np.float32)

        def objective(weights: Array) -> tuple[float, Array]:
            weights = weights.astype(np.float32)
            rows = random.integers(len(inputs), size=self.plan.batch)
            out, tape = network.forward(weights, inputs[None, rows])
            error = out - wanted[rows]
            return float(np.vdot(error, error)) / len(rows), network.backward(weights, tape, 2 * error / len(rows))[0]

        return np.concatenate([self.plan.refit.minimise(weights, objective), scale, np.full(steps.shape, tau).ravel()])

    def _parts(self, iterate: Array) -> tuple[Array, Array, Array]:
        weights, scale, tau = np.split(iterate, np.cumsum([self._control_net.size, self.problem.controls]))
        return weights, scale, tau.reshape(self.problem.controls, -1, 1)

    def _values(self, function: Feedback) -> Array:
        return np.stack([function(t, x) for t, x in zip(self._times, self._sites)], axis=1)

    def _field(self, network: Perceptron, weights: Array, scale: Array) -> PerceptronField:
        return PerceptronField(self._scaling, self.problem.horizon, network, weights, scale)

    def _random(self, *keys: int) -> np.random.Generator:
        return generator(self.seed, Stream.NETWORK, *keys)
