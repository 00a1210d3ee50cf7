"""The table of a run's statistics over time, and the few paths that its figures show."""

from contextlib import suppress

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path, simulate, zero_control
from fipde_cli.montecarlo.sample import subdivided
from fipde_cli.postprocess.closed_loop import ClosedLoop, mean_of, weighted_mean

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_KINDS = ("mean", "sd", *(f"q{round(100 * level):02d}" for level in _LEVELS))
_SHOWN_PARTICLES, _SHOWN_TIMES, _ROWS = 512, 17, 65
_MANY_STEPS = 256  # Every step's particles are kept, and so many steps are short enough as they are.

Columns = dict[str, Array]


def described(closed_loop: ClosedLoop) -> tuple[Columns, Columns]:
    """The statistics, and what the figures show."""
    return _of_masses(closed_loop) if closed_loop.on_cells else _of_particles(closed_loop)


def _of_particles(closed_loop: ClosedLoop) -> tuple[Columns, Columns]:
    problem, policy = closed_loop.problem, closed_loop.policy
    times = subdivided(closed_loop.times, 2 if policy.times is None or len(policy.times) > _MANY_STEPS else 4)
    # The second half of a sample mirrors the first, which would show.
    sample, rows = closed_loop.sample(2 * _SHOWN_PARTICLES, times, 1), even_indices(times[::2])
    path = simulate(problem, policy, sample)
    table, costs = _table([path.laws[2 * n] for n in rows]), _costs(closed_loop, path)[2 * rows]
    with suppress(NumericalError):
        coarse = simulate(problem, policy, sample.halved())
        means = np.array([mean_of(_values(coarse.laws[n]), coarse.laws[n]) for n in rows])
        # The Euler scheme's error is mostly a shift, and doubles on twice the step.
        table[:, :, [0, *range(2, len(_KINDS))]] += ((table[:, :, 0] - means) * ~_turning(closed_loop))[:, :, None]
        costs += costs - _costs(closed_loop, coarse)[rows]
    chosen = even_indices(times[::2], _SHOWN_TIMES)
    shown = {"times": times[2 * chosen], "controlled": _clouds(path, 2 * chosen)}
    with suppress(NumericalError):  # Without its control, the model may well explode.
        shown["uncontrolled"] = _clouds(simulate(problem, zero_control(problem), sample.halved()), chosen)
    return columns_of(closed_loop.problem, times[2 * rows], table, costs), shown


def _of_masses(closed_loop: ClosedLoop) -> tuple[Columns, Columns]:
    from fipde_cli.schemes.markov_chain.paths import plot_data

    (chain, flow), laws = closed_loop.flow, closed_loop.laws_on_cells
    times = np.array([law.t for law in laws])
    rows, paid = even_indices(times), np.cumsum(flow.costs[:-1])
    costs = np.r_[np.interp(times[:-1], chain.times, paid), flow.cost]
    columns = columns_of(closed_loop.problem, times[rows], _table([laws[n] for n in rows]), costs[rows])
    if closed_loop.problem.model.exit is not None:
        columns["remaining"] = 1 - np.interp(times[rows], chain.times, np.cumsum(flow.left))
    return columns, plot_data(chain, flow, closed_loop.policy, closed_loop.seed)


def even_indices(times: Array, count: int = _ROWS) -> Array:
    """The indices of about so many even times."""
    return np.unique(np.abs(times - np.linspace(0, times[-1], count)[:, None]).argmin(axis=1))


def _clouds(path: Path, chosen: Array) -> Array:
    return np.array([path.laws[j].cloud.x[:, :_SHOWN_PARTICLES] for j in chosen])


def _values(law: Law) -> Array:
    return np.vstack([law.cloud.x, law.cloud.a])


def _turning(closed_loop: ClosedLoop) -> Array:
    return np.pad(closed_loop.policy.box.periodic, (0, closed_loop.problem.controls))


def _table(laws: list[Law]) -> Array:
    """Return the statistics as (time, state or control, kind)."""
    return np.array([summary_of(_values(law), law.masses.weights if law.masses else None) for law in laws])


def summary_of(values: Array, weights: Array | None = None) -> Array:
    """Return the statistics of each row of values, as (row, kind)."""
    if not values.shape[1]:
        return np.full((len(values), len(_KINDS)), np.nan)
    mean = weighted_mean(values, weights)
    if weights is None:
        quantiles = np.sort(values)[:, (np.array(_LEVELS) * values.shape[1]).astype(int)]
    else:
        quantiles = np.array([_weighted_quantiles(row, weights) for row in values])
    return np.column_stack([mean, np.sqrt(weighted_mean((values - mean[:, None]) ** 2, weights)), quantiles])


def _weighted_quantiles(values: Array, weights: Array) -> Array:
    distinct, index = np.unique(values, return_inverse=True)
    masses = np.bincount(index, weights)
    return np.interp(np.multiply(_LEVELS, masses.sum() or np.nan), np.cumsum(masses) - masses / 2, distinct)


def _costs(closed_loop: ClosedLoop, path: Path) -> Array:
    problem, laws = closed_loop.problem, path.laws[:-1]
    rates = [problem.running.mean_cost(law) + problem.nonsmooth.mean_cost(law.cloud.a, law.t) for law in laws]
    costs = np.r_[0, np.cumsum(rates * np.diff([law.t for law in path.laws]))]
    costs[-1] += problem.terminal.mean_cost(path.final)
    return costs


def columns_of(problem: Problem, times: Array, table: Array, costs: Array, more: Columns | None = None) -> Columns:
    model, offset = problem.model, problem.offset
    names = (f"{name}_{kind}" for name in (*model.state_names, *model.controls) for kind in _KINDS)
    costs = costs + [offset.until(t) for t in times]
    costs[-1] += offset.final if times[-1] >= model.horizon * (1 - 1e-9) or model.leaves else 0.0
    so_far = {"reward_so_far" if model.maximised else "cost_so_far": model.sense * costs + 0.0}
    columns = {"t": times} | dict(zip(names, table.reshape(len(times), -1).T)) | so_far | (more or {})
    return {name: rounded(values) for name, values in columns.items()}


def rounded(values: Array) -> Array:
    """Return a column with the digits that the table keeps."""
    return np.array([float(f"{value:.8g}") for value in values.tolist()])
