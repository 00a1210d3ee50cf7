"""The loop on a grid: its solver, its errors, and what to refine when they are too large."""

import math
from dataclasses import replace
from typing import Any

from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import DEFAULT_ACCURACY
from fipde_cli.kernels import passes
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.lattice import GridField, Lattice
from fipde_cli.solvers.fipde import diagnostics, tuning
from fipde_cli.solvers.fipde.adjoint.grid.solver import GridSolver
from fipde_cli.solvers.fipde.adjoint.protocol import AdjointSolver
from fipde_cli.solvers.fipde.adjoint.regression import RegressionSolver
from fipde_cli.solvers.fipde.descent import Point
from fipde_cli.solvers.fipde.extrapolation import Errors, extrapolate, iteration_error
from fipde_cli.solvers.fipde.solver import ProximalGradient
from fipde_cli.solvers.fipde.stage import NextStage, Resolution, Stage


class Emreg(ProximalGradient):
    """The loop with the adjoint regressed on cells. It has no estimate of its error."""

    def adjoint_solver(self, level: Resolution, sample: Sample) -> AdjointSolver:
        return RegressionSolver(self.problem, _lattice(level), sample, self.settings.paper)


class OnGrid(ProximalGradient):
    def adjoint_solver(self, level: Resolution, sample: Sample) -> AdjointSolver:
        return GridSolver(self.problem, _lattice(level), level.steps, self.settings.paper)

    def assess(self, outcome: Outcome, point: Point, stage: Stage, may_refine: bool) -> NextStage | None:
        s, level, descent = self.settings, stage.resolution, self.descent(stage.resolution)
        if s.paper or not point.acceptable:
            return None
        if not may_refine and (least := iteration_error(self.problem, point)) > self.task.error_to_beat:
            outcome.control_error = least
            return None
        self.task.observer.stage("Extrapolating, and estimating the error")
        target = (s.accuracy or DEFAULT_ACCURACY) if self.task.assess else None
        policy, errors = extrapolate(descent, point, s.seed, target, stage)
        outcome.policy, outcome.control_error = policy, errors.total if errors else None
        if not self.task.assess:
            return None
        outcome.warnings += diagnostics.grid_warnings(self.problem, level.box, errors)
        allowed = may_refine and (s.accuracy is not None or stage.refinements < tuning.MOST_UNASKED_REFINEMENTS)
        finer = self._refined(level, errors) if allowed else None
        if finer is None:
            return None
        if finer.margin != level.margin:
            finer = replace(finer, box=coverage.fit_box(self.problem, point.path, finer.margin))
        following = replace(
            stage,
            resolution=finer,
            refinements=stage.refinements + 1,
            sampling_error=errors.sampling if errors and finer.particles == level.particles else math.nan,
            boundary_error=errors.boundary if errors and finer.margin == level.margin else math.nan,
            coarser=policy,
        )
        # The steps' error is of first order, so this share of it is left on the shorter ones.
        left = level.steps / finer.steps
        assert isinstance(policy.field, GridField)
        start = descent.solver.policy(passes.combine(left, point.state.phi, 1 - left, policy.field.values))
        return NextStage(following, start, keeps_answer=True)

    def _refined(self, level: Resolution, errors: Errors | None) -> Resolution | None:
        """Return the next resolution, or None if this one is good enough or the last that is allowed."""
        given = self.task.given
        target = given.accuracy or DEFAULT_ACCURACY
        if errors is not None and errors.total <= target:
            return None
        if errors and errors.boundary > max(target / 2, errors.discretisation) and level.margin < tuning.WIDEST_MARGIN:
            return replace(level, margin=2 * level.margin)
        # Without --accuracy, a size that the user gave is kept.
        kept = {} if given.accuracy else {"steps": given.time_steps, "nodes": given.nodes, "particles": given.particles}
        for change in _remedies(level, errors, target):
            allowed: dict[str, Any] = {name: size for name, size in change.items() if kept.get(name) is None}
            if allowed and self.task.affords(**(finer := replace(level, **allowed)).sizes()):
                return finer
        return None


def _remedies(level: Resolution, errors: Errors | None, target: float) -> list[dict[str, int]]:
    """Return changes of size, from the most wanted to the cheapest."""
    wanted: list[dict[str, int]] = []
    if errors is None or errors.discretisation > target / 2:
        growth = 1.5 if errors is not None and errors.total < 1.5 * target else 2
        # The checks halve the cells once and the steps twice.
        steps = {"steps": 4 * math.ceil(growth * level.steps / 4)}
        nodes = {"nodes": 2 * math.ceil(growth * (level.nodes - 1) / 2) + 1}
        share = errors.space / errors.discretisation if errors else 0.5
        if share < tuning.NEGLIGIBLE_SHARE and errors is not None and errors.discretisation > 6 * target:
            wanted.append({"steps": 4 * level.steps})
        wanted += [steps] if share < tuning.NEGLIGIBLE_SHARE else [steps | nodes, nodes if share > 0.5 else steps]
    if errors is not None and errors.sampling > target / 2:
        more = {"particles": 4 * level.particles}
        wanted = [*(change | more for change in wanted), *wanted, more]
    return wanted


def _lattice(level: Resolution) -> Lattice:
    return Lattice(level.box, (level.nodes,) * len(level.box.low))
