"""Adam and its learning-rate schedules, with a state that a checkpoint can hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError

Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Adam:
    """`cycle` warms up and then decays. `plateau` and `steps` are the paper's two schedules.

    The paper cuts the rate when ten steps bring no lower loss. On noisy mini-batches that stops all learning
    within a few hundred steps, so here it takes ten blocks, each a hundredth of the training.
    """

    rate: float
    steps: int
    schedule: str

    def start(self, weights: Array) -> Array:
        """The state: rows of weights, first and second moments, and counters."""
        state = np.zeros((4, max(len(weights), 5)))
        state[0, : len(weights)] = weights
        state[3, :5] = 0, self.rate, math.inf, 0, 0
        return state

    def run(self, state: Array, size: int, objective: Objective, steps: int) -> Array:
        """The state after `steps` more steps on the first `size` weights."""
        state = state.copy()
        weights, first, second = state[:3, :size]
        step, cut_rate, best, waited, block_loss = state[3, :5].tolist()
        block = max(1, self.steps // 100)
        for _ in range(steps):
            interrupts.check()
            loss, gradient = objective(weights)
            gradient = gradient.astype(float, copy=False)
            norm = math.sqrt(gradient @ gradient)
            if not math.isfinite(loss + norm):
                raise NumericalError(f"the network's training broke down at step {step:.0f}. Lower --learning-rate")
            step, block_loss = step + 1, block_loss + loss
            if step % block == 0:
                best, waited, block_loss = min(best, block_loss), 0 if block_loss < best else waited + 1, 0.0
                if waited > 10:
                    cut_rate, waited = max(0.3 * cut_rate, 1e-6), 0
            first += 0.1 * (gradient - first)
            second += 0.001 * (gradient * gradient - second)
            rate = self._rate(step, cut_rate) * math.sqrt(1 - 0.999**step) / (1 - 0.9**step)
            # The usual fixed epsilon would depend on the units of the loss.
            weights -= rate * first / (np.sqrt(second) + 1e-9 * norm + 1e-300)
        state[3, :5] = step, cut_rate, best, waited, block_loss
        return state

    def minimise(self, weights: Array, objective: Objective) -> Array:
        return self.run(self.start(weights), len(weights), objective, self.steps)[0, : len(weights)]

    def rate_at(self, state: Array) -> float:
        return self._rate(*state[3, :2].tolist())

    def _rate(self, step: float, cut_rate: float) -> float:
        if self.schedule == "plateau":
            return cut_rate
        if self.schedule == "steps":
            return self.rate * 0.8 ** (step // 5000)
        done = step / (self.steps + 1)
        return self.rate * min(10 * done, (1 + math.cos(math.pi * done)) / 2)
