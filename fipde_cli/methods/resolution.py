"""How finely a problem is discretised, and what to refine when its error is too large."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fipde_cli.adjoint.box import Box
from fipde_cli.adjoint.collocation import CollocationSolver
from fipde_cli.adjoint.field import Field
from fipde_cli.adjoint.galerkin import GalerkinSolver, Training
from fipde_cli.adjoint.grid import GridSolver
from fipde_cli.adjoint.lattice import Lattice
from fipde_cli.adjoint.optimiser import Adam
from fipde_cli.adjoint.protocol import AdjointSolver
from fipde_cli.adjoint.regression import RegressionSolver
from fipde_cli.methods.extrapolation import Errors
from fipde_cli.methods.job import Job, memory_limit, memory_needed
from fipde_cli.methods.progress import Snapshot
from fipde_cli.methods.settings import Settings
from fipde_cli.model.problem import Problem
from fipde_cli.particles.sample import Sample, Stream, generator

DEFAULT_ACCURACY = 5e-3
# Refinement that nobody asked for stops early. These limits are fixed so that results do not depend on the machine.
_UNASKED_BYTES, _ASKED_BYTES = 450e6, 6e9
_WIDEST_MARGIN = 2.0
_WIDEST_NETWORK = 700


@dataclass(frozen=True)
class Resolution:
    box: Box
    margin: float
    steps: int
    particles: int
    nodes: int
    width: int

    def solver(self, problem: Problem, settings: Settings, sample: Sample, candidate: Field | None) -> AdjointSolver:
        s: Any = settings
        if s.method == "emreg" or s.adjoint == "grid":
            lattice = Lattice(self.box, (self.nodes,) * problem.states)
            if s.method == "emreg":
                return RegressionSolver(problem, lattice, sample, s.paper)
            return GridSolver(problem, lattice, self.steps, s.paper)
        if s.trainer == "linear":
            return CollocationSolver(
                problem, self.box, sample, self.width, candidate, generator(s.seed, Stream.NETWORK)
            )
        adjoint = Adam(s.learning_rate, s.adam_steps, s.schedule)
        refit = Adam(s.learning_rate / 5 if s.paper else s.learning_rate, s.refit_steps, s.schedule)
        weights = s.terminal_weight, s.boundary_weight, s.weights_halve_after
        plan = Training(s.depth, s.width, s.activation, s.batch, adjoint, refit, *weights, not s.paper)
        return GalerkinSolver(problem, self.box, self.steps, candidate, plan, s.seed)

    def sizes(self) -> dict[str, Any]:
        sizes = {"time_steps": self.steps, "particles": self.particles, "nodes": self.nodes, "width": self.width}
        return {name: size for name, size in sizes.items() if size}

    def affordable(self, job: Job, settings: Settings) -> bool:
        budget = min(_ASKED_BYTES if settings.accuracy else _UNASKED_BYTES, memory_limit())
        return memory_needed(job.model, replace(settings, **self.sizes())) <= budget

    def snapshot(self) -> Snapshot:
        sizes = [self.steps, self.particles, self.nodes, self.width]
        return {"box": self.box.to_array(), "margin": np.array(self.margin), "sizes": np.array(sizes)}

    @classmethod
    def restore(cls, arrays: Snapshot) -> "Resolution":
        return cls(Box.from_array(arrays["box"]), float(arrays["margin"]), *arrays["sizes"].tolist())


def refine_grid(level: Resolution, errors: Errors | None, job: Job, settings: Settings) -> Resolution | None:
    """The next resolution, or None if this one is good enough or the last that is allowed."""
    target, given = settings.accuracy or DEFAULT_ACCURACY, job.settings
    if errors is not None and errors.total <= target:
        return None
    if (
        errors is not None
        and errors.boundary > max(target / 2, errors.discretisation)
        and level.margin < _WIDEST_MARGIN
    ):
        return replace(level, margin=2 * level.margin)
    wanted: list[dict[str, int]] = []
    if errors is None or errors.discretisation > target / 2:
        growth = 1.5 if errors is not None and errors.total < 1.5 * target else 2
        # The checks halve the cells once and the steps twice.
        steps = {"steps": 4 * math.ceil(growth * level.steps / 4)}
        nodes = {"nodes": 2 * math.ceil(growth * (level.nodes - 1) / 2) + 1}
        share = errors.space / errors.discretisation if errors else 0.5
        if share < 0.1 and errors is not None and errors.discretisation > 6 * target:
            wanted.append({"steps": 4 * level.steps})
        wanted += [steps] if share < 0.1 else [steps | nodes, nodes if share > 0.5 else steps]
    if errors is not None and errors.sampling > target / 2:
        more = {"particles": 4 * level.particles}
        wanted = [*(change | more for change in wanted), *wanted, more]
    # Without --accuracy, a size that the user gave is kept.
    fixed = {} if settings.accuracy else {"steps": given.time_steps, "nodes": given.nodes, "particles": given.particles}
    for change in wanted:
        allowed: dict[str, Any] = {name: size for name, size in change.items() if fixed.get(name) is None}
        if allowed and (finer := replace(level, **allowed)).affordable(job, settings):
            return finer
    return None


def refine_network(level: Resolution, job: Job, settings: Settings) -> Resolution | None:
    finer = replace(level, steps=2 * level.steps, particles=2 * level.particles, width=level.width * 8 // 5 + 1)
    return finer if finer.width <= _WIDEST_NETWORK and finer.affordable(job, settings) else None
