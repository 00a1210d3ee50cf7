"""First controls for a planner whose cost is stiff in the law.

The gains of iLQR are those of a Dirac law. So they pull every agent to where only the mean should go, and they know
nothing of a cost of the spread. Stochastic gradients mend that slowly, since a stiff cost magnifies the noise in a
batch's moments. Newton's method on one sample does it quickly.
"""

from contextlib import suppress
from dataclasses import replace
from typing import cast

from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator
from fipde_cli.policies.field import Policy
from fipde_cli.policies.tracker import TrackerField
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.affine import law_stiffness, refitted
from fipde_cli.solvers.shooting.initial_policy import with_new_network
from fipde_cli.solvers.shooting.paths import Paths
from fipde_cli.solvers.shooting.setup import InitialPolicy, Setup


def fitted_to_population(setup: Setup, candidates: list[InitialPolicy]) -> list[InitialPolicy]:
    """Return the first controls with the best first, and refitted if the cost is stiff in the law."""
    problem, s = setup.problem, setup.settings
    if not problem.mean_field or problem.game or problem.model.deterministic:
        return candidates
    random = generator(s.seed, Stream.NETWORK, 1)
    sample = draw(problem.model, setup.particles, setup.times, random)

    def fitted(candidate: InitialPolicy, sample: Sample) -> InitialPolicy:
        with suppress(NumericalError):
            paths = refitted(_with_adjoint(problem, candidate.policy, sample), sample)
            policy, unit = with_new_network(paths, cast(TrackerField, paths.field).reference, setup.hidden, random)
            if (cost := setup.cost(policy)) < candidate.cost:
                return replace(candidate, policy=policy, cost=cost, unit=unit, refitted=True)
        return candidate

    tracking = [candidate for candidate in candidates if candidate.tracks] or candidates
    found = sorted((_loosened(setup, candidate) for candidate in tracking), key=lambda candidate: candidate.cost)
    try:
        if not law_stiffness(_with_adjoint(problem, found[0].policy, sample), sample) > tuning.WORTH_A_FIT:
            return candidates
    except NumericalError:
        return candidates
    within_reach = setup.within_reach(found[0].cost)
    found = [fitted(candidate, sample) if candidate.cost <= within_reach else candidate for candidate in found]
    found.sort(key=lambda candidate: candidate.cost)
    if problem.pair_axes < 2:  # Direct pair sums are quadratic in the particles.
        found[0] = fitted(found[0], draw(problem.model, tuning.LARGER_SAMPLE * setup.particles, setup.times, random))
    others = [candidate for candidate in candidates if not candidate.tracks and tracking is not candidates]
    return sorted(found + others, key=lambda candidate: candidate.cost)


def _with_adjoint(problem: Problem, policy: Policy, sample: Sample) -> Paths:
    paths = Paths.of(problem, policy, sample)
    paths.backward()
    return paths


def _loosened(setup: Setup, candidate: InitialPolicy) -> InitialPolicy:
    """Return the cheapest of this control and those with weaker gains."""
    field, best = cast(TrackerField, candidate.policy.field), candidate
    for share in tuning.WEAKER_GAINS if candidate.tracks else ():
        weaker = field.with_reference(replace(field.reference, gain=share * field.reference.gain))
        policy = replace(candidate.policy, field=weaker)
        if not (cost := setup.cost(policy)) < best.cost:
            break
        best = replace(candidate, policy=policy, cost=cost)
    return best
