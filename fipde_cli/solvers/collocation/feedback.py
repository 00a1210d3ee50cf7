"""The feedback that interpolates a library of optimal paths, and its check from starts that the library leaves out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.model.language.features import VIOLATION_TOLERANCE
from fipde_cli.montecarlo.agents import Simulation, Surroundings, gradient_variate
from fipde_cli.montecarlo.coverage import size_of
from fipde_cli.montecarlo.sample import draw, subdivided
from fipde_cli.montecarlo.trial import run_trial, simulation_times
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guard import guarded
from fipde_cli.policies.paths import PathsField
from fipde_cli.solvers.collocation import tuning
from fipde_cli.solvers.collocation.interior_point import Collocation, Paths, Step
from fipde_cli.solvers.collocation.library import TESTED, Library, usable

_MARGIN = 0.05  # The box exceeds the paths' range by this share.
_COPIES = 32  # of each tested start, where there is noise
_AT_A_BOUND = 1e-4  # of a control's size. The barrier keeps a control about this far from a bound that it rests on.


@dataclass(frozen=True)
class Checked:
    field: PathsField
    loss: float  # against the optimal paths from the tested starts
    violation: float


def policy_of(problem: Collocation, field: PathsField) -> Policy:
    model = problem.problem.agent.model
    return guarded(Policy(field, model.nonsmooth), model)


def duration_of(problem: Collocation, paths: Paths) -> float:
    return float(np.exp(paths.x[paths.solved, 0, -1].max()) if problem.problem.free else problem.times[-1])


def checked_feedback(problem: Collocation, library: Library, aim: float, random: np.random.Generator) -> Checked:
    """Return the feedback of the first stiffness that serves, or else the best."""
    good, found = usable(problem, library), []
    tested = good & (library.roles == TESTED)
    kept, tested = good & ~tested, tested if tested.any() else good
    seed = int(random.integers(2**32))
    for stiffest in tuning.STIFFNESSES:
        step = problem.expansion(library.paths[kept], stiffest)
        field = _field(problem, library.paths[kept], step, library.families[kept], library.mean_field.scalars)
        found.append(_checked(problem, field, library.paths[tested], stiffest, np.random.default_rng(seed)))
        # A single agent stays on its path, so its loss does not depend on the gains.
        cheap = found[-1].loss <= aim or problem.problem.agent.model.deterministic
        constrained = problem.problem.end.kinks or problem.problem.node.kinks
        if (cheap and found[-1].violation <= VIOLATION_TOLERANCE / 5) or not constrained:
            break
    return min(
        found, key=lambda checked: checked.loss / aim + 50 * max(checked.violation / VIOLATION_TOLERANCE - 0.2, 0)
    )


def _field(problem: Collocation, paths: Paths, step: Step, families: Array, mean_field: Array) -> PathsField:
    agent, n = problem.problem.agent, len(problem.problem.agent.model.states)
    (low, high), room = agent.nonsmooth.bounds, _AT_A_BOUND * problem.scales.controls
    resting = problem.resting(paths)
    a = np.where(resting, 0.0, np.where(paths.a < low + room, low, np.where(paths.a > high - room, high, paths.a)))
    a = np.where(np.abs(a - paths.a) <= 100 * room, a, paths.a) if not agent.nonsmooth.l1.any() else a
    gains, hessians = step.gains[..., :-1] * ~resting[..., None], step.values[..., :-1] * problem.scales.cost
    first, last = paths.x[:, :-1], paths.x[:, 1:]
    bulge = problem.h[:, None] * (problem.drift(last, paths.a) - problem.drift(first, paths.a)) / 2
    states = np.stack([first, last - first - bulge, bulge])[..., :n].transpose(2, 0, 1, 3)
    ends = np.array([paths.x[..., :n].min(axis=(0, 1)), paths.x[..., :n].max(axis=(0, 1))])
    sides = np.clip(ends + np.outer([-_MARGIN, _MARGIN], size_of(*ends)), *agent.model.bounds)
    sides = np.array([state.domain if state.periodic else own for state, own in zip(agent.model.states, sides.T)]).T
    box = Box(sides[0], sides[1], agent.model.periodic, paths.x[..., :n].mean(axis=(0, 1)), np.ptp(sides, axis=0) / 6)
    none = np.empty(0)
    if problem.problem.free:  # The duration follows the state, so it drops out of the gains.
        gains = gains[..., :n] - gains[..., n:] * hessians[..., n:, :n] / np.maximum(hessians[..., n:, n:], 1e-300)
        middles = (states[:, 0] + states[:, 1] / 2 + states[:, 2] / 4).swapaxes(0, 1).reshape(-1, n)
        states = np.stack([middles, 0 * middles, 0 * middles])[None]
        a, gains = a.reshape(1, len(middles), -1), np.nan_to_num(gains).reshape(1, len(middles), -1, n)
        families = families.repeat(len(problem.h))
        return PathsField(
            box, np.zeros(1), packed(states), packed(a), packed(gains), families, none, none, mean_field[:1]
        )
    tables = a, np.nan_to_num(gains), paths.costates * problem.scales.cost, hessians
    a, gains, costates, hessians = (packed(table.swapaxes(0, 1)) for table in tables)
    costates, hessians = (costates, hessians) if agent.model.brownians else (none, none)
    return PathsField(box, problem.times, packed(states), a, gains, families, costates, hessians, mean_field)


def _checked(
    problem: Collocation, field: PathsField, tested: Paths, stiffest: float, random: np.random.Generator
) -> Checked:
    """With noise, a path's expected cost is its own plus the integral of tr(Sigma D2V) / 2 along it."""
    agent, policy = problem.problem.agent, policy_of(problem, field)
    model, n, expected = agent.model, len(agent.model.states), problem.costs(tested)[0]
    if model.brownians:
        hessians = problem.expansion(tested, stiffest).values[..., :-1] * problem.scales.cost
        hessians = (hessians + np.concatenate([hessians[:, 1:], hessians[:, -1:]], axis=1)) / 2
        for k, t in enumerate(((problem.times[1:] + problem.times[:-1]) / 2).tolist()):
            x, given = packed(tested.x[:, k : k + 2].mean(axis=1).T), agent.running.given(t, field.scalars(t))
            for (i, j), row in zip(agent.pairs, agent.running(("covariance",), given, x, packed(tested.a[:, k].T))[0]):
                expected = expected + problem.h[k] * row * hessians[:, k, i, j] * (0.5 if i == j else 1)
    copies = 2 * max(_COPIES * tuning.TESTED_PATHS // len(expected) // 2, 1) if model.brownians else 1
    times = subdivided(simulation_times(model, policy, duration_of(problem, tested), len(problem.h)), 2)
    sample = replace(
        draw(model, copies * len(expected), times, random), start=np.tile(packed(tested.x[:, 0, :n].T), copies)
    )
    surroundings = Surroundings(agent, policy, frozen=True, final=problem.final)
    try:
        trial = run_trial(
            Simulation(agent, policy, surroundings, gradient_variate(agent, policy)), sample, random, of_law=False
        )
    except NumericalError:
        return Checked(field, math.inf, math.inf)
    losses = trial.costs.reshape(copies, -1) - expected
    pairs = losses.reshape(2, -1).mean(axis=0) if model.brownians else np.zeros(1)
    loss = abs(float(losses.mean())) - 2 * float(pairs.std()) / math.sqrt(len(pairs))
    return Checked(field, max(loss, 0.0) if math.isfinite(loss) else math.inf, trial.violation or 0.0)
