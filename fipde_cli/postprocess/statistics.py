"""The table of a run's statistics over time, and the few paths that its figures show."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import processes
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import simulate, simulation_seconds, zero_control
from fipde_cli.montecarlo.sample import Sample, subdivided
from fipde_cli.policies.field import Feedback
from fipde_cli.postprocess.closed_loop import ClosedLoop, weighted_mean

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_KINDS = ("mean", "sd", *(f"q{round(100 * level):02d}" for level in _LEVELS))
_SHOWN_PARTICLES, _SHOWN_TIMES, _ROWS = 512, 17, 65
_MANY_STEPS = 256  # So many steps are short enough as they are.

Columns = dict[str, Array]


class _Record(NamedTuple):
    table: Array  # (time, state or control, kind)
    costs: Array  # so far
    clouds: Array


def described(closed_loop: ClosedLoop) -> tuple[Columns, Columns]:
    """The statistics, and what the figures show."""
    return _of_masses(closed_loop) if closed_loop.on_cells else _of_particles(closed_loop)


def _of_particles(closed_loop: ClosedLoop) -> tuple[Columns, Columns]:
    problem, policy = closed_loop.problem, closed_loop.policy
    times = subdivided(closed_loop.times, 2 if policy.times is None or len(policy.times) > _MANY_STEPS else 4)
    # The second half of a sample mirrors the first, which would show.
    sample, rows = closed_loop.sample(2 * _SHOWN_PARTICLES, times, 1), even_indices(times[::2])
    half, chosen = sample.halved(), even_indices(times[::2], _SHOWN_TIMES)

    def on_longer_steps() -> list[_Record | None]:
        controls = (policy, rows, chosen[:0]), (zero_control(problem), rows[:0], chosen)
        return [_record_if_finite(problem, feedback, half, *wanted) for feedback, *wanted in controls]

    with processes.beside(on_longer_steps, 2 * simulation_seconds(problem, half.steps, len(half.start.T))) as others:
        table, costs, clouds = _record(problem, policy, sample, 2 * rows, 2 * chosen)
        coarse, uncontrolled = others()
    if coarse:  # The Euler scheme's error is mostly a shift, and doubles on twice the step.
        shifts = (table[:, :, 0] - coarse.table[:, :, 0]) * ~_turning(closed_loop)
        table[:, :, [0, *range(2, len(_KINDS))]] += shifts[:, :, None]
        costs += costs - coarse.costs
    shown = {"times": times[2 * chosen], "controlled": clouds}
    if uncontrolled:
        shown["uncontrolled"] = uncontrolled.clouds
    return columns_of(closed_loop.problem, times[2 * rows], table, costs), shown


def _of_masses(closed_loop: ClosedLoop) -> tuple[Columns, Columns]:
    from fipde_cli.schemes.markov_chain.paths import plot_data

    (chain, flow), laws = closed_loop.flow, closed_loop.laws_on_cells
    times = np.array([law.t for law in laws])
    rows, paid = even_indices(times), np.cumsum(flow.costs[:-1])
    costs = np.r_[np.interp(times[:-1], chain.times, paid), flow.cost]
    columns = columns_of(closed_loop.problem, times[rows], np.array([_summary(laws[n]) for n in rows]), costs[rows])
    if closed_loop.problem.model.exit is not None:
        columns["remaining"] = 1 - np.interp(times[rows], chain.times, np.cumsum(flow.left))
    return columns, plot_data(chain, flow, closed_loop.policy, closed_loop.seed)


def even_indices(times: Array, count: int = _ROWS) -> Array:
    """The indices of about so many even times."""
    return np.unique(np.abs(times - np.linspace(0, times[-1], count)[:, None]).argmin(axis=1))


def _record(problem: Problem, feedback: Feedback, sample: Sample, rows: Array, shown: Array) -> _Record:
    """Simulate, and keep only what is wanted at these steps. All the laws together could take gigabytes."""
    times, rates, table, clouds = list[float](), list[float](), list[Array](), list[Array]()

    def watch(law: Law) -> None:
        if len(times) in rows:
            table.append(_summary(law))
        if len(times) in shown:
            clouds.append(law.cloud.x[:, :_SHOWN_PARTICLES].copy())
        times.append(law.t)
        rates.append(problem.running.mean_cost(law) + problem.nonsmooth.mean_cost(law.cloud.a, law.t))

    final = simulate(problem, feedback, sample, keep=False, watch=watch).final
    costs = np.r_[0, np.cumsum(rates[:-1] * np.diff(times))]
    costs[-1] += problem.terminal.mean_cost(final)
    return _Record(np.array(table), costs[rows], np.array(clouds))


def _record_if_finite(problem: Problem, feedback: Feedback, sample: Sample, *steps: Array) -> _Record | None:
    """On longer steps, or without its control, the model may well explode."""
    with suppress(NumericalError):
        return _record(problem, feedback, sample, *steps)
    return None


def _turning(closed_loop: ClosedLoop) -> Array:
    return np.pad(closed_loop.policy.box.periodic, (0, closed_loop.problem.controls))


def _summary(law: Law) -> Array:
    return summary_of(np.vstack([law.cloud.x, law.cloud.a]), law.masses.weights if law.masses else None)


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
