"""The optimal paths from many starts, in equilibrium with whatever they take as given."""

from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array, packed, rms
from fipde_cli.errors import IllPosed, NumericalError
from fipde_cli.iteration.coupling import Coupling, MeanField, Memory, Sizes
from fipde_cli.iteration.quasi_newton import Evaluation, find_root
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.runtime.agent import Agent, Given
from fipde_cli.model.runtime.law import Law
from fipde_cli.montecarlo.trial import infeasible
from fipde_cli.solvers.collocation import tuning
from fipde_cli.solvers.collocation.guesses import merits
from fipde_cli.solvers.collocation.interior_point import Collocation, Paths

CORNER, TESTED, DRAWN = range(3)  # the roles of the starts. Only the drawn ones make up the law.


@dataclass(frozen=True)
class Library:
    paths: Paths
    roles: Array
    families: Array
    mean_field: MeanField
    residual: float = 0.0  # of the fixed point
    memory: Memory | None = None


def corners(model: Definition, sample: Array) -> Array:
    """Return starts at the extremes of the initial law, as (state, start)."""
    spread, (part, *others) = np.flatnonzero(np.ptp(sample, axis=1) > 0), model.initial
    signs = np.vstack([np.eye(len(spread)), -np.eye(len(spread))])
    if 2 ** len(spread) <= tuning.MOST_CORNERS:
        signs = 2.0 * np.indices([2] * len(spread)).reshape(len(spread), 2 ** len(spread)).T - 1
    bounded = [part.marginals[i].kind in ("uniform", "shaped") for i in spread.tolist() if i in part.marginals]
    if others or part.rows or not signs.all():
        standard = (sample[spread].T - sample[spread].mean(axis=1)) / sample[spread].std(axis=1)
        return sample[:, np.unique((standard @ signs.T).argmax(axis=0))]
    # A uniform law has its true corners. Those of a normal law would lie where no agent starts.
    unbounded = bounded.count(False)
    found = np.repeat(sample[:, :1], len(signs), axis=1)
    for i, has_ends, row in zip(spread, bounded, signs.T):
        ends = model.support[:, i] if has_ends else np.quantile(sample[i], [0, 1] if unbounded == 1 else [0.005, 0.995])
        found[i] = ends[(row > 0).astype(int)]
    return found if spread.size else found[:, :0]


def scalars_of(agent: Agent, field: MeanField) -> tuple[Array, Array]:
    """Return the scalars of `Coefficients` for each step and for the end."""
    given = np.array([agent.running.given(0.0, row).scalars for row in field.scalars])
    return given, _given_at_end(agent, 0.0, field).scalars


def first_mean_field(agent: Agent, starts: Array, steps: int) -> MeanField:
    """Return the terms of a population that stays at its start with no control."""
    running, terminal, count = agent.running, agent.terminal, starts.shape[1]
    rest = agent.nonsmooth.prox(np.zeros((len(agent.model.controls), count)), 0.0)
    y = np.zeros((len(starts) + len(agent.pairs), count))
    scalars = running.implied(running.law(running.given(0.0, running.first_guess), packed(starts), rest), y)[0]
    given = terminal.given(0.0, terminal.first_guess, prices=scalars[: len(agent.model.prices)])
    final = terminal.implied(terminal.law(given, packed(starts)))[0]
    return MeanField(np.tile(scalars, (steps, 1)), np.empty((steps, 0, 0)), final, np.empty((0, 0)))


def from_starts(problem: Collocation, starts: Array, known: Paths, families: Array, last: float) -> tuple[Paths, Array]:
    """Solve from each start, beginning with the nearest known path of each family. Return the best, and its family."""
    found, best, chosen = None, np.full(starts.shape[1], np.inf), np.zeros(starts.shape[1], np.int64)
    for family in np.unique(families).tolist():
        paths = _solved_near(problem, starts, known[families == family], last)
        for _ in range(2):  # A start that failed may succeed from a neighbour that did not.
            costs = merits(problem, paths)
            good = np.isfinite(costs) & (_worst_breach(problem, paths) < tuning.BREACHED)
            if good.all() or not good.any():
                break
            again = _solved_near(problem, starts[:, ~good], paths[good], last)
            improved = merits(problem, again) < costs[~good]
            paths.put(np.flatnonzero(~good)[improved], again[improved])
        costs = merits(problem, paths)
        wins = np.flatnonzero(costs < best - 10 * tuning.COUPLED_BARRIER)
        found = found or paths
        found.put(wins, paths[wins])
        best[wins], chosen[wins] = costs[wins], family
    assert found is not None
    return found, chosen


def with_near_misses(problem: Collocation, library: Library, last: float) -> Library:
    """Add paths from just beyond the exit, so that an agent who narrowly misses it is led back."""
    paths, agent = library.paths[library.paths.solved], problem.problem.agent
    chosen = np.unique(np.linspace(0, len(paths.x) - 1, tuning.NEAR_MISSES).astype(int))
    x, a, beyond = paths.x[chosen, -1:], paths.a[chosen, -1:], []
    for _ in range(len(problem.h) // 3 + 2):
        x = x + problem.h[-1] * problem.drift(*(end.repeat(len(problem.h), axis=1) for end in (x, a)))[:, -1:]
        beyond.append(x[:, 0, :-1])
    starts = packed(np.vstack(beyond[1 :: len(beyond) // 3 + 1]).T)
    if not (kept := np.isfinite(starts).all(axis=0) & agent.allows(starts) & ~agent.exit.holds(starts)).any():
        return library
    return with_starts(problem, library, starts[:, kept], CORNER, last)


def with_starts(problem: Collocation, library: Library, starts: Array, role: int, last: float) -> Library:
    known = library.paths.solved
    more, families = from_starts(problem, starts, library.paths[known], library.families[known], last)
    paths = Paths(*(np.concatenate(pair) for pair in zip(vars(library.paths).values(), vars(more).values())))
    roles = np.r_[library.roles, np.full(len(families), role)]
    return replace(library, paths=paths, roles=roles, families=np.r_[library.families, families])


def check_feasible(problem: Collocation, library: Library, caveat: str) -> None:
    """Raise if too few optimal paths from the initial law were found, or with the `caveat` if they breach anything."""
    model, paths = problem.problem.agent.model, library.paths[library.roles != CORNER]
    _check_solved(paths)
    paths = paths[paths.solved]
    breaches: dict[str, Array] = {}
    for text, row in problem.breaches(paths):
        breaches[text] = np.maximum(breaches.get(text, 0), row)
    if failing := {text: row > tuning.BREACHED for text, row in breaches.items() if (row > tuning.BREACHED).any()}:
        starts = paths.x[:, 0, : len(model.states)].T
        finding = infeasible(model, " together with ".join(failing), starts, np.any(list(failing.values()), axis=0))
        raise IllPosed(f"{finding}{caveat}")


def usable(problem: Collocation, library: Library) -> Array:
    return library.paths.solved & (_worst_breach(problem, library.paths) < tuning.BREACHED)


def in_equilibrium(problem: Collocation, library: Library) -> Library:
    """Find what the agents take as given, so that their paths imply it."""
    agent, drawn = problem.problem.agent, np.flatnonzero(library.roles == DRAWN)
    first = library.paths[drawn]
    sizes = library.memory.sizes if library.memory else _sizes(problem, first, library.mean_field)
    coupling = Coupling(agent, library.mean_field, sizes)

    def evaluate(vector: Array, near: Paths) -> Evaluation:
        field = coupling.field(vector)
        problem.take_as_given(*scalars_of(agent, field))
        paths = resolved(problem, near, tuning.COUPLED_BARRIER)
        _check_solved(paths)
        return Evaluation(vector, coupling.residual(vector, *_implied(problem, paths, field)), 0.0, paths)

    middles = (problem.times[1:] + problem.times[:-1]) / 2
    slopes = coupling.slopes(middles, library.memory)
    best, slopes = find_root(
        evaluate, coupling.vector(library.mean_field), first, slopes, tuning.ROOT_TOLERANCE, tuning.MOST_ROOT_ITERATES
    )
    field, paths = coupling.field(best.controls), library.paths[:]
    problem.take_as_given(*scalars_of(agent, field))
    paths.put(drawn, best.solution)
    paths = resolved(problem, paths, tuning.COUPLED_BARRIER)
    return replace(
        library, paths=paths, mean_field=field, residual=rms(best.residual), memory=Memory(sizes, slopes, middles)
    )


def resolved(problem: Collocation, near: Paths, last: float) -> Paths:
    """Solve again after a change. Paths that are slow to follow it go back to the interior and start from there."""
    paths = problem.solve(near, last, tuning.QUICK_ITERATIONS)
    if (slow := np.flatnonzero(~paths.solved)).size:
        again = problem.started(near.x[slow], near.a[slow], tuning.WARM_BARRIER, near.costates[slow])
        paths.put(slow, problem.solve(again, last, tuning.MOST_ITERATIONS))
    return paths


def _check_solved(paths: Paths) -> None:
    if paths.solved.mean() < tuning.LEAST_SOLVED:
        raise NumericalError("the interior-point method does not converge from many of the starts")


def _solved_near(problem: Collocation, starts: Array, known: Paths, last: float) -> Paths:
    offsets = starts.T[:, None] - known.x[:, 0, : len(starts)]
    nearest = np.square(offsets / problem.scales.states[: len(starts)]).sum(axis=2).argmin(axis=1)
    x, fading = known.x[nearest], 1 - problem.times / problem.times[-1]
    x[:, :, : len(starts)] += fading[:, None] * offsets[np.arange(len(x)), nearest, None]
    x[:, 1:, : len(starts)] = np.clip(x[:, 1:, : len(starts)], *problem.problem.agent.model.bounds)
    started = problem.started(x, known.a[nearest], 10 * tuning.WARM_BARRIER, known.costates[nearest])
    return problem.solve(started, last, tuning.MOST_ITERATIONS)


def _worst_breach(problem: Collocation, paths: Paths) -> Array:
    return np.max([np.zeros(len(paths.x)), *(row for _, row in problem.breaches(paths))], axis=0)


def _laws(problem: Collocation, paths: Paths, field: MeanField, nodes: Array) -> list[Law]:
    running, middles = problem.problem.agent.running, (problem.times[1:] + problem.times[:-1]) / 2
    x, a = packed(nodes.transpose(1, 2, 0)), packed(paths.a.transpose(1, 2, 0))
    return [running.law(running.given(t, z), *points) for t, z, *points in zip(middles.tolist(), field.scalars, x, a)]


def _given_at_end(agent: Agent, t: float, field: MeanField) -> Given:
    return agent.terminal.given(t, field.final_scalars, prices=field.scalars[-1, : len(agent.model.prices)])


def _final_law(problem: Collocation, paths: Paths, field: MeanField) -> Law:
    agent = problem.problem.agent
    return agent.terminal.law(_given_at_end(agent, problem.times[-1], field), packed(paths.x[:, -1].T))


def _implied(problem: Collocation, paths: Paths, field: MeanField) -> tuple[MeanField, tuple[Array, Array]]:
    agent, running = problem.problem.agent, problem.problem.agent.running
    laws = _laws(problem, paths, field, (paths.x[:, 1:] + paths.x[:, :-1]) / 2)
    final = _final_law(problem, paths, field)
    adjoints = np.pad(paths.costates * problem.scales.cost, ((0, 0), (0, 0), (0, len(agent.pairs))))
    scalars = [
        running.implied(law, packed(y * np.exp(agent.discount * law.t)))[0]
        for law, y in zip(laws, adjoints.transpose(1, 2, 0))
    ]
    # A condition on a stock is met at the end of each step, since its middle would let the ends oscillate.
    on_stock = np.array(["control" not in node.uses for node in running.condition_nodes], bool)
    imbalances = np.array([running.imbalances(law.scalars) for law in laws]) if running.conditions else np.empty(0)
    if on_stock.any():
        at_ends = [
            running.imbalances(law.at(t).scalars)
            for law, t in zip(_laws(problem, paths, field, paths.x[:, 1:]), problem.times[1:])
        ]
        imbalances = np.where(on_stock, at_ends, imbalances)
    implied = replace(field, scalars=np.array(scalars), final_scalars=agent.terminal.implied(final)[0])
    return implied, (imbalances, agent.terminal.imbalances(final.scalars))


def _sizes(problem: Collocation, paths: Paths, field: MeanField) -> Sizes:
    agent, cost = problem.problem.agent, problem.scales.cost
    x, a = (packed(table.reshape(-1, table.shape[2]).T) for table in (paths.x[:, 1:], paths.a))
    # A control that is still idle gives no size, so its scale stands in.
    scales = problem.scales.controls[:, None]
    a = a + scales * (np.abs(a).max(axis=1, keepdims=True) < 0.01 * scales)
    law = agent.running.law(agent.running.given(problem.times[-1] / 2, field.scalars[0]), x, a)
    implied = _implied(problem, paths, field)[0]
    running = agent.running.sizes(law, cost / problem.times[-1], implied.scalars)
    final = agent.terminal.sizes(_final_law(problem, paths, field), cost, implied.final_scalars[None])
    return Sizes(*zip(running, final))
