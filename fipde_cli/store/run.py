"""A run in memory, and its files."""

import csv
import math
import platform
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
import scipy

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import InputError, quoted
from fipde_cli.files import write_csv, write_json, write_text
from fipde_cli.iteration.progress import Row
from fipde_cli.model.language.definition import Definition, labelled
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.document import Entry
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies import archive
from fipde_cli.policies.field import Field, Policy
from fipde_cli.policies.guard import guarded
from fipde_cli.postprocess.closed_loop import ClosedLoop, Paths, as_reported
from fipde_cli.postprocess.population import population
from fipde_cli.solving.job import Job
from fipde_cli.solving.result import Result
from fipde_cli.store.control_table import control_table
from fipde_cli.store.folder import FORMAT
from fipde_cli.store.layout import SUMMARY, read_summary
from fipde_cli.store.npz import array_digest, read_arrays, write_arrays
from fipde_cli.version import SOLVER, __version__

if TYPE_CHECKING:
    from fipde_cli.postprocess.followed import Followed

_FINAL_PATHS, _NO_MASS = 8192, 1e-12


@dataclass
class Run:
    summary: dict[str, Any]
    source: Source
    history: list[Row]
    policy: Policy | None = None
    adjoint: Field | None = None
    particles: dict[str, Array] = field(default_factory=dict)
    statistics: dict[str, Array] = field(default_factory=dict)
    held: dict[str, float] = field(default_factory=dict)  # states that figures keep at these values

    @classmethod
    def of(cls, job: Job, result: Result) -> "Run":
        outcome, verdict, valuation = result.outcome, result.verdict, result.outcome.valuation
        iterations = max(len(outcome.history) - 1, 0)
        solve = outcome.history[-1].seconds if outcome.history else 0.0
        # The median leaves out the loading of kernels, and the checks before a refinement.
        typical = float(np.median(np.diff([row.seconds for row in outcome.history]))) if iterations else 0.0
        method, reported = outcome.method or job.settings.method, job.model.reported
        check = outcome.certificate if outcome.certificate and math.isfinite(outcome.certificate.gap) else None
        sized = job.sized(method) if outcome.parts == 1 else replace(job.settings, method=method, automatic=False)
        settings = sized.recorded() | outcome.used | {"preset": job.settings.preset}
        summary = {
            "format": FORMAT,
            "model": job.model.name,
            "description": job.model.description,
            "method": method,
            "parameters": job.source.all_parameters,
            "settings": settings,
            "requested": job.settings.recorded(),
            "game": job.model.game,
            "objective": "reward" if job.model.maximised else "cost",
            "status": verdict.status,
            "iterations": iterations,
            "value": valuation and reported(valuation.value),
            "value_error": valuation and valuation.error,
            "value_discrete": valuation and reported(valuation.discrete),
            "reference": None if result.reference is None else reported(result.reference),
            "optimality_gap": check and float(check.gap),
            "optimality_check": check and check.scope,
            "checked_by": check and check.checked_by,
            "exit_share": valuation and valuation.exit_share,
            "exit_time": valuation and valuation.exit_time,
            "violation": valuation and valuation.violation,
            "prices": _stationary_prices(job.model, outcome.policy),
            "multipliers": dict(
                zip((c.text for c in job.model.constraints if c.final and c.on_law), outcome.multipliers)
            )
            or None,
            "refinements": list(outcome.refinements),
            "starts": outcome.starts,
            "parts": outcome.parts,
            "control_error": outcome.control_error,
            "pde_residual": outcome.pde_residual,
            "memory_wanted": result.memory_wanted,
            "time_limit": result.time_limit,
            "failure": verdict.failure and job.model.worded(verdict.failure),
            "warnings": list(
                map(job.model.worded, filter(None, [verdict.failure, *outcome.warnings, *verdict.warnings]))
            ),
            "horizon": job.model.horizon if job.model.horizon < math.inf else None,
            "states": list(job.model.state_names),
            "controls": list(job.model.controls),
            "box": outcome.policy and np.array([outcome.policy.box.low, outcome.policy.box.high]).T.tolist(),
            "seconds": {"total": result.seconds, "solve": solve, "per_iteration": typical},
            "configuration": job.configuration,
            "configuration_in_1.0": job.configuration_in_first_release,
            "configuration_in_1.1": job.configuration_as_given,
            "solver": SOLVER,
            "policy_digest": outcome.policy and array_digest(archive.pack_policy(outcome.policy)),
            "versions": {"fipde": __version__, "python": platform.python_version()}
            | {package.__name__: package.__version__ for package in (np, scipy, numba)},
        }
        history = [row._replace(value=reported(row.value)) for row in outcome.history]
        return cls(summary, job.source, history, outcome.policy, outcome.adjoint, result.particles, result.statistics)

    @classmethod
    def read(cls, path: Path) -> "Run":
        summary = read_summary(path)
        if not (path / "model.yaml").is_file():
            raise InputError(f"{path / 'model.yaml'} is missing, so the run folder is damaged.")
        run = cls(summary, Source.open(path / "model.yaml"), read_history(path / "convergence.csv"))
        if difference := run.misfit(run.source):
            raise InputError(f"{path / 'model.yaml'} is not the model of this run: {difference}.")
        if summary.get("policy_digest"):
            arrays = read_arrays(path / "policy.npz")
            if array_digest(arrays) != summary["policy_digest"]:
                raise InputError(f"{path / 'policy.npz'} is damaged, or belongs to another run.")
            run.policy = guarded(archive.unpack_policy(arrays), run.source.definition)
            run.particles = read_arrays(path / "particles.npz") if (path / "particles.npz").exists() else {}
            run.statistics = _read_statistics(path / "statistics.csv") if (path / "statistics.csv").exists() else {}
            try:
                run.adjoint = (
                    archive.unpack_field(read_arrays(path / "adjoint.npz")) if (path / "adjoint.npz").exists() else None
                )
            except KeyError as error:
                raise InputError(f"{path / 'adjoint.npz'} is damaged: it has no {error}.") from None
        return run

    def write(self, path: Path) -> None:
        for name, text in self.source.export(self.summary["requested"]).items():
            write_text(path / name, text)
        write_csv(path / "convergence.csv", Row._fields, self.history)
        if self.policy is not None:
            write_arrays(path / "policy.npz", archive.pack_policy(self.policy))
            write_arrays(path / "particles.npz", self.particles)
            span = None if self.stationary else self.span
            write_text(path / "control.csv", control_table(self.source.definition, self.policy, span))
        if self.statistics:
            write_csv(path / "statistics.csv", list(self.statistics), zip(*self.statistics.values()))
        if self.adjoint is not None:
            write_arrays(path / "adjoint.npz", archive.pack_field(self.adjoint))
        write_json(path / SUMMARY, self.summary)

    def control(self) -> Policy:
        if self.policy is None:
            raise InputError(f"This run has no control: its status is {self.summary['status']}.")
        return self.policy

    def apply(self, times: Array, x: Array) -> tuple[Array, str | None]:
        """The controls at each time and column of x, and a warning if any point is outside the control's reach."""
        policy, horizon = self.control(), self.source.definition.horizon
        self._check_points(times, x)
        controls, order = np.empty((len(self.summary["controls"]), len(times))), np.argsort(times, kind="stable")
        distinct, first = np.unique(times[order], return_index=True)
        for t, rows in zip(np.clip(distinct, 0, horizon), np.split(order, first[1:])):
            controls[:, rows] = policy(t, packed(x[:, rows]))
        outside = policy.outside(x) | ~np.isclose(times, np.clip(times, 0, horizon), atol=1e-9 * self.span, rtol=0)
        if not outside.any():
            return controls, None
        sides = [("t", (0, horizon)), *zip(self.summary["states"], self.summary["box"])]
        box = ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in sides[:7])
        box += ", ..." if len(sides) > 7 else ""
        return controls, (
            f"{outside.sum()} of {len(times)} points lie outside the control's box ({box}). "
            f"Each takes {policy.beyond_its_box}."
        )

    def stops(self, times: Array, x: Array) -> Array:
        self._check_points(times, x)
        times, stops = np.clip(times, 0, self.source.definition.horizon), np.zeros(len(times), bool)
        for t in np.unique(times):
            stops[times == t] = self.control().stops(t, packed(x[:, times == t]))
        return stops

    def _check_points(self, times: Array, x: Array) -> None:
        if not (np.isfinite(times).all() and np.isfinite(x).all()):
            raise InputError("The times and states must be finite numbers.")
        self.check_values(x)

    def check_values(self, x: Array) -> None:
        if not np.isfinite(x).all():
            raise InputError("The states must be finite numbers.")
        for state, row in zip(self.source.definition.states, x):
            if state.values and (strange := np.setdiff1d(row, state.values.numbers)).size:
                listed = _listed(list(map(state.values.text, state.values.numbers)))
                raise InputError(f"{strange[0]:g} is not a value of {state.name}, whose values are {listed}.")

    @property
    def span(self) -> float:
        """The time up to which results are shown."""
        horizon = self.source.definition.horizon
        return horizon if horizon < math.inf else float(self.summary["settings"].get("span", 1.0))

    @property
    def stationary(self) -> bool:
        """Whether the control ignores its time."""
        return self.source.definition.timeless

    def summary_values(self, costs: Array, times: Array | float = 0.0) -> Array:
        """Return costs to go of the centred model, each as of its own time, as the user sees them."""
        model = self.source.definition
        if model.averaged:
            return model.sense * costs
        times = times if model.horizon < math.inf else 0.0
        constants = model.offset.total - np.vectorize(model.offset.until)(times)
        return np.asarray(model.sense * (costs + constants / model.nonsmooth.weight(times)))

    def final_law(self) -> tuple[Array, Array]:
        """Return points and their weights: the stationary law if there is one, and else the law at the horizon."""
        population = self.closed_loop
        if self.control().field.kind == "generator" and not (self.stationary and self.source.definition.leaves):
            on_generator: Any = population
            x, weights = on_generator.field.best.grid.x, on_generator.final_law()
        else:
            x = population.paths(_FINAL_PATHS, self.summary["settings"]["seed"]).states[-1].T
            weights = 1.0 * np.isfinite(x[0])
        kept = weights > _NO_MASS
        if not kept.any():
            raise InputError("No agent remains at the end of that run.")
        return x[:, kept], weights[kept]

    def labelled(self, x: Array) -> list[list[Any]]:
        """Return the rows of x, with labels as text."""
        return labelled(self.source.definition.states, x)

    @cached_property
    def closed_loop(self) -> "ClosedLoop | Followed":
        return population(Problem(self.source.definition), self.control(), self.summary["settings"])

    def paths(self, count: int, seed: int, times: Array | None = None) -> Paths:
        """Return paths whose costs are as the user sees them."""
        wanted = None if times is None else np.unique(self.within_horizon(times))
        return as_reported(self.source.definition, self.closed_loop.paths(count, seed, wanted))

    def observe(self, expression: str, times: Array) -> Array:
        """(time, component)"""
        nodes = self.source.scope.fresh().read(Entry(expression, f"the expression {quoted(expression)}", 0, ""))
        if any("other" in node.uses for node in nodes):
            raise InputError("other(...) has a meaning only inside pairwise(...).")
        if any("density" in node.uses for node in nodes) and not self.closed_loop.on_cells:
            raise InputError(
                "density(...) can be observed only in a model with a density, walls, an obstacle or an exit."
            )
        return self.closed_loop.observe(nodes, self.within_horizon(times))

    def within_horizon(self, times: Array) -> Array:
        horizon = self.source.definition.horizon
        if not ((np.abs(times / horizon - 0.5) <= 0.5 + 1e-9) & (times >= -1e-9 * self.span)).all():
            raise InputError(f"The times must lie from 0 to the horizon, {horizon:g}.")
        return np.clip(times, 0, horizon)

    def misfit(self, source: Source) -> str | None:
        """Why this run's control cannot be applied to that model, if it cannot."""
        model = source.definition
        for kind, names in (("states", model.state_names), ("controls", model.controls)):
            if list(names) != self.summary[kind]:
                return f"the run has the {kind} {_listed(self.summary[kind])}, and the model has {_listed(names)}"
        return None


def _stationary_prices(model: Definition, policy: Policy | None) -> dict[str, float] | None:
    if not (model.prices and model.horizon == math.inf and policy):
        return None
    field: Any = policy.field
    return dict(zip((price.name for price in model.prices), field.scalars(math.inf).tolist()))


def read_history(path: Path) -> list[Row]:
    try:
        header, *rows = csv.reader(path.read_text("utf-8").splitlines())
        if tuple(header) != Row._fields:
            raise ValueError("its header is not fipde's")
        return [Row(int(first), *(float(cell) if cell else math.nan for cell in rest)) for first, *rest in rows]
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise InputError(f"{path} is missing or damaged: {error}.") from None


def _read_statistics(path: Path) -> dict[str, Array]:
    try:
        header, *rows = csv.reader(path.read_text("utf-8").splitlines())
        return dict(zip(header, np.array([[float(cell or "nan") for cell in row] for row in rows]).T, strict=True))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged: {error}.") from None


def _listed(names: Any) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]]) + f" ({len(names)} in all)"
