"""The gradient of a simulated cost in the weights of a perceptron policy.

It is the discrete adjoint of the Euler scheme. The network's output passes through the proximal map with a small
step, which keeps constraints exact and supplies the nonsmooth cost's subgradient.
"""

from collections.abc import Iterator

import numpy as np

from fipde_cli.arrays import Array, Precision, packed
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path, simulate
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.perceptron import Perceptron, PerceptronField, Tape
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.regression import LinearSlopes, martingale_part

_PROXIMAL_STEP = 0.02  # of a Newton step. It is small, since the network gets no gradient where the map is flat.


class PolicyGradient:
    """`scale` and `tau` have an entry per control: the size of the network's output, and its proximal step."""

    def __init__(self, problem: Problem, box: Box, network: Perceptron, scale: Array, tau: Array) -> None:
        self.problem, self.box, self.network, self.scale, self.tau = problem, box, network, scale, tau[:, None]

    def policy(self, weights: Array, box: Box | None = None) -> Policy:
        field = PerceptronField(box or self.box, self.problem.horizon, self.network, weights, self.scale)
        thresholds = np.column_stack([[0, self.problem.horizon], np.tile(self.tau.T, (2, 1))])
        return Policy(field, self.problem.nonsmooth, thresholds)

    def cost_and_gradient(
        self, weights: Array, sample: Sample, precision: Precision = np.float32
    ) -> tuple[float, Array]:
        problem, dt, cast = self.problem, self.problem.horizon / sample.steps, weights.astype(precision)
        field = PerceptronField(self.box, problem.horizon, self.network, weights, self.scale)
        records: list[tuple[Array, Tape]] = []

        def feedback(t: float, x: Array) -> Array:
            out, tape = self.network.forward(cast, field.encode(t, x).astype(precision)[None])
            records.append((packed(out[0].T * self.scale[:, None]), tape))
            return problem.nonsmooth.prox(records[-1][0].copy(), self.tau, t)

        path = simulate(problem, feedback, sample)
        total = np.zeros_like(weights)
        for j, y, slope in _backward(problem, path, sample):
            (raw, tape), cloud = records[j], path.laws[j].cloud
            slope = self._through_prox(raw, cloud.a, slope, path.laws[j].t) * self.scale[:, None]
            in_weights, in_inputs = self.network.backward(cast, tape, slope.T.astype(precision)[None])
            total += in_weights
            pulled = dt * in_inputs[0, :, 1:].T * field.inputs.slopes(cloud.x)
            y += pulled[: problem.states]
            y[self.box.periodic] += pulled[problem.states :]
        return path.cost, total * (dt / sample.start.shape[1])

    def _through_prox(self, raw: Array, a: Array, slope: Array, t: float) -> Array:
        if not self.problem.nonsmooth.present:
            return slope
        direction = self.tau * slope + raw - a  # (raw - a) / tau is a subgradient of the nonsmooth cost
        return self.problem.nonsmooth.pull_back(raw, self.tau, direction, self.scale[:, None], t) / self.tau


def _backward(problem: Problem, path: Path, sample: Sample) -> Iterator[tuple[int, Array, Array]]:
    """Yield each step's pathwise adjoint, which the caller may add to, and the cost's slope in that step's controls."""
    dt = problem.horizon / sample.steps
    problem.terminal.set_multipliers(path.final)
    y = problem.terminal.gradient(path.final, path.final.cloud)
    for j in range(sample.steps - 1, -1, -1):
        law, z = path.laws[j], martingale_part(problem, y, sample.increments[j], dt)
        problem.running.set_multipliers(law, y, z)
        derivatives = problem.running.gradient(law, law.cloud, y, z)
        y = y + dt * derivatives[: problem.states]
        yield j, y, derivatives[problem.states :]


def output_scales(problem: Problem, path: Path, sample: Sample, box: Box) -> tuple[Array, Array]:
    """Return the size of a Newton step from no control, and a proximal step far below it."""
    sizes, curvatures, slopes = [], [], LinearSlopes(problem, path.final, box)
    for j, y, slope in _backward(problem, path, sample):
        law = path.laws[j]
        z = np.zeros((len(problem.z_entries), y.shape[1]))
        raw = problem.curvature(law, law.cloud, y, z, slopes(law.cloud.x, y))
        # Noise in the control's coefficient makes the pathwise slope far larger than its mean.
        smooth = problem.running.gradient(law, law.cloud, y, z)[problem.states :] if problem.z_entries else slope
        curvatures.append(protocol.metric(problem, raw, smooth, law.cloud.a, problem.horizon / 4).mean(axis=1))
        sizes.append(np.sqrt(np.square(smooth).mean(axis=1)) / curvatures[-1])
    scale = np.minimum(np.median(sizes, axis=0), problem.nonsmooth.widths)
    curvature = np.median(curvatures, axis=0)[:, None]
    problem.nonsmooth.share_curvature(curvature)
    return np.where(scale > 0, scale, 1.0), _PROXIMAL_STEP / curvature[:, 0]
