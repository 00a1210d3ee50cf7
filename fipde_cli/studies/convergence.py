"""Errors and observed orders of one method, on sizes that double.

The method neither refines nor extrapolates. Where costs come from particles, every level is valued on the same
Brownian paths, so that the differences between levels are not those of sampling. With errors e(h) = C h^p, the order p
is log2(e(2h) / e(h)). Without an exact solution the reference is the Richardson extrapolation of the last three levels.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import IllPosed, InputError, NumericalError
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import PROXIMAL_METHODS, flag, read_options
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.kernels import threads
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator, subdivided
from fipde_cli.montecarlo.valuation import extrapolated_cost
from fipde_cli.policies.field import Policy, distance
from fipde_cli.policies.on_generator import GeneratorField
from fipde_cli.postprocess.closed_loop import merged, scattered_times
from fipde_cli.postprocess.population import population
from fipde_cli.report.tables import Table
from fipde_cli.solvers.collocation.spec import COLLOCATION
from fipde_cli.solvers.riccati.solver import exact_value
from fipde_cli.solving.comparison import exact_control
from fipde_cli.solving.job import Job
from fipde_cli.solving.solve import find_control, solve_job
from fipde_cli.store.jobs import make_job
from fipde_cli.studies.single import Listener, Manner
from fipde_cli.studies.study import Study, run_study

SIZES = ("nodes", "time_steps")
COLUMNS = ("value_discrete", "error", "order", "control_error", "control_order", "seconds")
_TOLERANCE = 2e-5  # of the loop's residual, so that its iteration does not limit the order
_BATCHES, _PARTICLES, _PAIRED_PARTICLES = 4, 8192, 1024
_PATHS, _TIMES = 1024, 24  # at which controls are compared
_ORDERS = (0.5, 4.0)  # An observed order beyond these is chance, and the extrapolation takes the nearer.
_FIRST_GAPS = 16  # On finer grids than this, the errors soon fall to those of the iteration.
_APART = 0.02  # of the cost's scale: four times what a converged run may be off
_ROUNDING = 1e-12  # A smaller relative error is rounding, and shows no order.


@dataclass(frozen=True)
class Level:
    outcome: Outcome
    policy: Policy
    seconds: float


def convergence(
    source: Source,
    options: Mapping[str, Any],
    levels: int,
    refine: Sequence[str],
    out: Path | None,
    manner: Manner,
    listener: Listener,
) -> Study:
    if levels < (fewest := _fewest_levels(source)):
        raise InputError(f"--levels must be at least {fewest}, since fewer show no order on this model.")
    jobs, refined = _jobs(source, read_options(options), levels, refine)
    measure = partial(_measure, jobs, refined, manner, listener)
    named = {f"level {index}": job for index, job in enumerate(jobs)}
    return run_study("orders", named, refined, measure, out, manner, listener, in_folders=False)


def _fewest_levels(source: Source) -> int:
    """Without an exact solution, one more level is needed to extrapolate."""
    return 2 if source.definition.linear_quadratic else 3


def _jobs(source: Source, options: dict[str, Any], levels: int, refine: Sequence[str]) -> tuple[list[Job], list[str]]:
    """A size that the user gives is that of the first level."""
    if "accuracy" in options:
        raise InputError("--accuracy lets the solver refine, and `convergence` fixes the sizes. Leave it out.")
    first = make_job(source, options)
    if first.settings.automatic and _by_paths(source.definition):
        first = make_job(source, options | {"method": "collocation"})
    model, usual, loop = first.model, first.sized(), first.settings.method in PROXIMAL_METHODS
    absent = {"nodes": not model.continuous, "time_steps": model.timeless and usual.method == "hjb"}
    sizes = [name for name in SIZES if name in first.spec.reads and not absent[name] and usual.method != "riccati"]
    if lacking := [name for name in refine if name not in sizes]:
        raise InputError(f"The method {usual.method} has no {flag(lacking[0])[2:]} to refine on this model.")
    if not sizes:
        raise InputError(f"The method {usual.method} has no sizes to refine on this model. Name another by --method.")
    options = options | {"method": usual.method}
    if loop and usual.iterations is None and usual.adjoint == "grid":
        options.setdefault("tolerance", _TOLERANCE)
    # Cells and the generator start from their coarsest sizes, and the other methods from usual ones.
    nested = usual.method == "hjb" and bool(model.needs_cells or model.extended)
    refined = [name for name in sizes if name in refine or not refine]
    on_cells = model.needs_cells and not model.extended
    jobs = []
    for level in range(levels):
        own = {}
        for name in sizes:
            extra = 1 if name == "nodes" and not on_cells else 0  # A grid has one node more than it has gaps.
            gaps = (getattr(usual, name) or 32) - extra
            if name in options:
                own[name] = gaps * (2**level if name in refined else 1) + extra
            elif name in refined:
                own[name] = _first_gaps(name, gaps, model, usual.method) * 2**level + extra
            else:
                own[name] = gaps * (4 if nested else 1 if loop else 2) + extra
        jobs.append(make_job(source, options | own))
    return jobs, refined


def _by_paths(model: Definition) -> bool:
    """Tell whether to study collocation: for constraints without noise, or for an exact end.

    This is narrower than the choice of `solving.plan`, which may also begin with collocation without constraints.
    """
    exact_end = any(c.final and c.equality and not c.on_law for c in model.constraints)
    takes = model.features <= COLLOCATION.features and not COLLOCATION.lacking(model)
    return takes and bool(model.constraints) and (exact_end or not model.brownians)


def _first_gaps(name: str, usual: int, model: Definition, method: str) -> int:
    if method != "hjb":
        return min(max(math.ceil(usual / 4), 4), _FIRST_GAPS if name == "nodes" else usual)
    if not (model.needs_cells or model.extended):
        return math.ceil(usual / 2)
    # Such a solver fits three nested grids within its sizes, and the coarsest cells must resolve every door.
    doors = name == "nodes" and len(model.states) > 1 and model.needs_cells and (model.exit or model.obstacle)
    return max(4 * math.ceil(usual / 4) * (2 if doors else 1), _FIRST_GAPS if name == "time_steps" else 0)


def _local_optimum(source: Source, reference: float, error: float, manner: Manner, limit: TimeLimit) -> list[str]:
    """The levels are not checked, and may all agree on a local optimum. So the default run is asked too."""
    if len(source.definition.continuous) > GRID_STATES:
        return []
    found = solve_job(make_job(source, {}), Listener(), None, manner.threads, limit).outcome
    if not (found.passed and found.valuation and found.certificate):
        return []
    value, allowed = source.definition.reported(found.valuation.value), _APART * found.certificate.scale
    if abs(value - reference) <= allowed + error + found.valuation.error:
        return []
    return [
        f"The levels tend to {reference:.6g}, and `fipde run` finds {value:.6g}. Try another --method, or finer sizes."
    ]


def _measure(
    jobs: list[Job], refined: list[str], manner: Manner, listener: Listener, path: Path, limit: TimeLimit
) -> tuple[Table, dict[str, Any]]:
    source, levels, warnings = jobs[0].source, list[Level](), list(jobs[0].warnings)
    sizes = [name for name in SIZES if getattr(jobs[0].settings, name)]
    with threads.using(manner.threads):
        problem = Problem(source.definition)
        for job in jobs:
            label = ", ".join(f"{getattr(job.settings, name)} {name.replace('_', ' ')}" for name in sizes)
            listener.count("Levels", len(levels), len(jobs))
            try:
                with limit.searching():
                    levels.append(_solved(job, problem))
            except (NumericalError, IllPosed, OutOfTime) as error:
                warnings.append(f"With {label}: {str(error).rstrip('.') or 'the time limit came first'}.")
                break
        listener.count("Levels", len(jobs), len(jobs))
        about = {"method": jobs[0].settings.method, "refined": refined, "failed": len(levels) < len(jobs)}
        exact = exact_value(problem)[0]
        if len(levels) < (fewest := 3 if exact is None else 2):
            note, about["failed"] = f"An order needs {fewest} levels.", True
            return Table([*sizes, *COLUMNS], []), about | {"note": note, "warnings": warnings, "methods": []}
        listener.stage("Valuing the levels on common noise")
        truth = None if exact is None else exact_control(source, problem)
        seed = jobs[0].settings.seed
        costs = _costs(problem, levels, seed, truth, exact)
        controls = _controls(problem, levels, seed, truth)
    optimum, best = (_limit(costs), _limit(controls)) if exact is None else (exact, controls[-1])
    errors = [abs(cost - optimum) for cost in costs]
    control_errors = [distance(control, best) if len(best) else math.nan for control in controls[: len(levels)]]
    columns = (
        *(
            [level.outcome.used.get(name, getattr(job.settings, name)) for level, job in zip(levels, jobs)]
            for name in sizes
        ),
        map(source.definition.reported, costs),
        errors,
        _orders(errors, _ROUNDING * abs(optimum)),
        control_errors,
        _orders(control_errors, _ROUNDING),
        [level.seconds for level in levels],
    )
    reference, against = float(source.definition.reported(optimum)), "extrapolated" if exact is None else "exact"
    note = f"The method is {about['method']}. "
    note += f"Errors are against the {against} solution, whose value is {reference:.7g}."
    note += " It is taken from the last three levels, so their orders are no test of it." if exact is None else ""
    if len(set(np.sign(np.diff(costs)[-2:]))) > 1:
        note += " The last values do not change steadily, so their orders mean little."
    note += " Control errors are relative L2 errors where the agents are." if problem.controls else ""
    if exact is not None and (fixed := [flag(name)[2:] for name in sizes if name not in refined]):
        note += f" The error of the fixed {fixed[0]} stays in every row, and lowers the order once it dominates."
    if exact is None:
        listener.stage("Checking the reference against the default run")
        warnings += _local_optimum(source, reference, errors[-1], manner, limit)
    found = {"against": against, "reference": reference, "note": note, "warnings": warnings, "methods": []}
    return Table([*sizes, *COLUMNS], list(zip(*columns))), about | found


def _solved(job: Job, problem: Problem) -> Level:
    started = time.perf_counter()
    outcome = find_control(job, problem, Listener(), assess=False)
    if outcome.out_of_time:
        raise OutOfTime
    if outcome.policy is None or outcome.cycling:
        raise NumericalError(outcome.failure or "the fixed-point iteration does not converge")
    policy, field = outcome.policy, outcome.policy.field
    if isinstance(field, GeneratorField):
        policy = replace(policy, field=GeneratorField(field.box, field.levels[-1], field.levels, field.breaks))
    return Level(outcome, policy, time.perf_counter() - started)


def _costs(problem: Problem, levels: list[Level], seed: int, truth: Policy | None, exact: float | None) -> list[float]:
    """Return each level's cost on its own steps. The exact control, if there is one, serves as a control variate."""
    model = problem.model
    if model.needs_cells or model.extended or levels[0].policy.field.kind == "paths":
        return [level.outcome.history[-1].value for level in levels]
    grids = [
        np.linspace(0, model.horizon, lv.outcome.used["time_steps"] + 1) if lv.policy.times is None else lv.policy.times
        for lv in levels
    ]
    finest = subdivided(grids[-1], 4) if truth else grids[-1]
    times, costs = reduce(merged, grids, finest), []
    particles = _PAIRED_PARTICLES if problem.pair_axes > 1 else _PARTICLES
    batches, count = (1, 1) if model.deterministic else (_BATCHES, model.timeline.particles(particles))
    for batch in range(batches):
        sample = draw(model, count, times, generator(seed, Stream.VALUE, batch))
        shift = (
            exact - extrapolated_cost(problem, truth, _on(sample, finest)).value if truth and exact is not None else 0
        )
        costs.append(
            [simulate(problem, lv.policy, _on(sample, own), False).cost + shift for lv, own in zip(levels, grids)]
        )
    return list(np.mean(costs, axis=0).tolist())


def _on(sample: Sample, times: Array) -> Sample:
    """Return the same Brownian paths at some of their times."""
    assert sample.times is not None
    first = np.searchsorted(sample.times, times[:-1] - 2e-9 * times[-1])
    return Sample(sample.start, np.add.reduceat(sample.increments, first, axis=0), times)


def _controls(problem: Problem, levels: list[Level], seed: int, truth: Policy | None) -> list[Array]:
    """Return each level's control, and then the exact one, at the agents of the finest level."""
    used = levels[-1].outcome.used | {"seed": seed}
    assert levels[-1].outcome.policy is not None
    times = scattered_times(_TIMES, used.get("span", problem.model.horizon))
    clouds = population(problem, levels[-1].outcome.policy, used).paths(_PATHS, seed, times).clouds()
    policies = [*(level.policy for level in levels), *filter(None, [truth])]
    return [np.hstack([policy(t, x) for t, x in clouds]) for policy in policies]


def _limit(values: Sequence[Any]) -> Any:
    """Extrapolate the last three values or arrays, at the order that they show."""
    earlier, later = (values[i + 1] - values[i] for i in (-3, -2))
    sizes = np.linalg.norm(earlier), np.linalg.norm(later)
    order = np.clip(np.log2(sizes[0] / sizes[1]), *_ORDERS) if min(sizes) > 0 else _ORDERS[1]
    return values[-1] + later / (2**order - 1)


def _orders(errors: list[float], floor: float) -> list[float]:
    pairs = zip([math.nan, *errors], errors)
    return [math.log2(before / error) if before > floor and error > floor else math.nan for before, error in pairs]
