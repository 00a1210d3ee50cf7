"""The Levenberg-Marquardt iteration for a planner whose cost rises steeply with the density.

A best response takes the density as given. If the density is costly and the control cheap, it overshoots so far that no
damping helps. Let r be the change of the control in one step of policy iteration, and K the population's answer to a
change, from `schemes.markov_chain.linearised`. Each iterate adds to the control the solution of

    (1 + damping + K) a' = r.

The damping falls after a step that lowers the cost, and rises after one that does not.
"""

import math

from fipde_cli.iteration.anderson import forward_if_finite
from fipde_cli.iteration.fixed_point import Iterate, Progress, Update
from fipde_cli.schemes.markov_chain.forward import Flow
from fipde_cli.schemes.markov_chain.linearised import Linearisation
from fipde_cli.schemes.markov_chain.scheme import MarkovChainScheme
from fipde_cli.solvers.hjb import tuning


class GaussNewton(Update[Flow]):
    def __init__(self, scheme: MarkovChainScheme, start: Flow) -> None:
        self.scheme, self._flow = scheme, start
        self._linearisation = self._linearised(start)
        self.stiffness = self._linearisation.stiffness()
        self._damping = self.stiffness

    def first(self) -> Iterate[Flow]:
        return self._evaluate(self._flow)

    def propose(self, progress: Progress[Flow]) -> Iterate[Flow] | None:
        while not self._no_step_helps:
            flow = forward_if_finite(self.scheme, self._flow.controls + self._linearisation.step(self._damping))
            if flow and flow.cost < self._flow.cost:
                self._flow, self._linearisation = flow, self._linearised(flow)
                self._damping /= tuning.DAMPING_FALL
                return self._evaluate(flow)
            self._damping = tuning.DAMPING_RISE * max(self._damping, 1.0)
        return None

    def stalled(self, progress: Progress[Flow]) -> bool:
        return self._no_step_helps or progress.since_progress >= tuning.NEWTON_PATIENCE

    @property
    def _no_step_helps(self) -> bool:
        return not self._damping < tuning.GREATEST_DAMPING * self.stiffness < math.inf

    def _linearised(self, flow: Flow) -> Linearisation:
        scheme = self.scheme
        return Linearisation(scheme.chain, flow, scheme.improved(flow) - flow.controls, scheme.sizes)

    def _evaluate(self, flow: Flow) -> Iterate[Flow]:
        response = self.scheme.best_response(flow)
        return Iterate(flow, response, response.exploitability)
