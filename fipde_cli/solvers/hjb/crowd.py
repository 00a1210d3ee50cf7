"""With a mean field, best responses are repeated until the law that they answer is the law that they make."""

import math
from collections.abc import Callable

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.montecarlo.euler import Feedback, Path, simulate
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.field import Policy
from fipde_cli.policies.stretched import StretchedField, nodes_of
from fipde_cli.schemes.semi_lagrangian.backward import BestResponse, FrozenFlow, respond
from fipde_cli.schemes.semi_lagrangian.step import HjbStep
from fipde_cli.solvers.mixing import Anderson

_MOST_ROUNDS = 30
_MEMORY = 4  # earlier rounds that Anderson's mixing draws on
_STAGNANT = 0.7  # An advantage that falls by less has met the errors of the grid and of the particles.
_SITES = 32  # particles at each time, at which controls are compared

# Whether to stop, from what has been gained, the advantage that is left, and whether that has stopped falling.
Enough = Callable[[float, float, bool], bool]


def settle(
    agent: HjbStep, blank: StretchedField, feedback: Feedback, sample: Sample, enough: Enough
) -> tuple[Policy, BestResponse, float]:
    """`blank` has the times and nodes.

    Returns the control, the last response, and the advantage of the first over `feedback`.
    """
    problem, every = agent.problem, sample.steps // (2 * (len(blank.times) - 1))

    def policy(values: Array) -> Policy:
        return Policy(blank.with_values(values), problem.nonsmooth)

    def tried(values: Array) -> Path | None:
        try:
            return simulate(problem, policy(values), sample)
        except NumericalError:
            return None

    path = simulate(problem, feedback, sample)
    sites = [law.cloud.x[:, :_SITES].copy() for law in path.laws[:: 2 * every]]
    mixing, values, first_cost, history = Anderson(_MEMORY), None, path.cost, []
    for _ in range(_MOST_ROUNDS):
        response = respond(agent, blank.times, blank.axes, FrozenFlow(path.laws[::every], path.final, feedback))
        history.append(response.exploitability)
        if enough(
            first_cost - path.cost,
            response.exploitability,
            response.exploitability > _STAGNANT * min([*history[:-1], math.inf]),
        ):
            break
        if values is None:
            values = np.array([feedback(t, nodes_of(axes)) for t, axes in zip(blank.times, blank.axes)])
        change = blank.with_values(response.controls - values)
        mixing.add(
            values, change.values, np.hstack([change.at(n, x) / agent.sizes[:, None] for n, x in enumerate(sites)])
        )
        while True:
            proposal = mixing.proposal()
            # Near the end, the simulation's own time step hides what is left to gain.
            if (trial := tried(proposal)) and trial.cost <= path.cost + min(response.exploitability, *history) / 10:
                values, path, feedback = proposal, trial, policy(proposal)
                break
            if not mixing.retreat():
                break
        if path is not trial:
            break
    # A mixture has no exact zeros or switches. So the response itself is the answer, unless it does visibly worse.
    if values is None or ((pure := tried(response.controls)) and pure.cost <= path.cost + response.exploitability):
        values = response.controls
    return policy(values), response, history[0]
