"""The Markov chain's forward and backward solves, as one scheme."""

from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array, golden
from fipde_cli.montecarlo.sample import Stream, generator
from fipde_cli.policies.field import Feedback
from fipde_cli.schemes.markov_chain.backward import improve_policy, solve_backward
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain, solve_forward
from fipde_cli.schemes.minimisation import Minimiser
from fipde_cli.schemes.scheme import BestResponse, Residual

_SAMPLES = 20_000  # Controls are compared at so many cells and steps at most, which bounds the cost of the mixing.
_EVERYWHERE = (
    1e-4  # The residual's weights include this much of a uniform law, so the control converges in empty cells.
)


class MarkovChainScheme:
    """`sizes` are typical of the controls. `near` says that every control that is tried is near the best."""

    def __init__(self, chain: MarkovChain, sizes: Array, seed: int, near: bool = False) -> None:
        self.chain, self.problem, self.sizes, self.seed, self.near = chain, chain.problem, sizes, seed, near

    def start(self, feedback: Feedback) -> Flow:
        return self.forward(self.chain.sampled(feedback))

    def forward(self, controls: Array) -> Flow:
        """The controls are first projected onto their constraints, in place."""
        if self.problem.nonsmooth.constrained:
            for a in controls:
                self.problem.nonsmooth.prox(a, 0.0)
        return solve_forward(self.chain, controls)

    def best_response(self, flow: Flow) -> BestResponse:
        return solve_backward(self.chain, flow, self._minimiser(), self.near)

    def improved(self, flow: Flow) -> Array:
        """Return the controls after one step of policy iteration over the whole horizon."""
        return improve_policy(self.chain, flow, self._minimiser())

    def _minimiser(self) -> Minimiser:
        return Minimiser(self.problem, self.sizes, generator(self.seed, Stream.RESPONSE))

    def residual(self, flow: Flow, response: BestResponse) -> Residual:
        cells, dt, (steps, places) = self.chain.cells, np.diff(self.chain.times), self._sample_points
        uniform = _EVERYWHERE * cells.interior * cells.volumes / cells.volumes.sum()
        samples = (response.controls[steps, :, places] - flow.controls[steps, :, places]) / self.sizes
        weights = np.sqrt((flow.masses[steps, places] + uniform[places]) * dt[steps])
        return Residual(samples, weights.repeat(self.problem.controls))

    @cached_property
    def _sample_points(self) -> tuple[Array, Array]:
        size = self.chain.cells.size
        count = len(self.chain.middles) * size
        shares = golden(_SAMPLES) if count > _SAMPLES else np.arange(count) / count
        return np.divmod((shares * count + 0.5).astype(int) % count, size)
