"""The loop on a network: its solvers, its errors, and what to refine when they are too large."""

from dataclasses import replace

from fipde_cli.iteration.progress import Outcome
from fipde_cli.iteration.settings import DEFAULT_ACCURACY
from fipde_cli.montecarlo.coverage import MOST_STEPS, difference
from fipde_cli.montecarlo.sample import Sample, Stream, generator
from fipde_cli.solvers.fipde import extrapolation, verdicts
from fipde_cli.solvers.fipde.adjoint.network.collocation import CollocationSolver
from fipde_cli.solvers.fipde.adjoint.network.galerkin import GalerkinSolver, Training
from fipde_cli.solvers.fipde.adjoint.network.optimiser import Adam
from fipde_cli.solvers.fipde.adjoint.network.residual import held_out_residual
from fipde_cli.solvers.fipde.adjoint.protocol import AdjointSolver
from fipde_cli.solvers.fipde.course import Course
from fipde_cli.solvers.fipde.descent import Descent, Point
from fipde_cli.solvers.fipde.discretisation import Discretisation, Move
from fipde_cli.solvers.fipde.resolution import Resolution, may_add_steps

_WIDEST = 700
_FEW_STATES = 12  # With so few the tanh units cost little, and are used wherever affine features are not exact.


class OnNetwork(Discretisation):
    def solver(self, level: Resolution, sample: Sample) -> AdjointSolver:
        s, base = self.settings, self.task.base
        candidate = base.adjoint if base and s.candidate != "none" else None
        if s.trainer == "linear":
            random = generator(s.seed, Stream.NETWORK)
            allowed = (s.accuracy / 2 if s.accuracy else DEFAULT_ACCURACY) * (self.problem.states > _FEW_STATES)
            return CollocationSolver(self.problem, level.box, sample, level.width, candidate, random, allowed)
        adjoint = Adam(s.learning_rate, s.adam_steps, s.schedule)
        refit = Adam(s.learning_rate / 5 if s.paper else s.learning_rate, s.refit_steps, s.schedule)
        weights = s.terminal_weight, s.boundary_weight, s.weights_halve_after
        plan = Training(s.depth, s.width, s.activation, s.batch, adjoint, refit, *weights, not s.paper)
        return GalerkinSolver(self.problem, level.box, level.steps, candidate, plan, s.seed)

    def assess(self, outcome: Outcome, descent: Descent, point: Point, course: Course, may_move: bool) -> Move | None:
        s, level, policy = self.settings, course.resolution, outcome.policy
        assert policy is not None and outcome.adjoint is not None
        random = generator(s.seed, Stream.CHECK)
        outcome.pde_residual, misfit = held_out_residual(self.problem, outcome.adjoint, policy, point.path, random)
        if course.coarser is not None:
            outcome.control_error = difference(course.coarser, policy, point.path)
        if may_move and s.accuracy and (outcome.control_error is None or outcome.control_error > s.accuracy):
            wider = replace(level, steps=2 * level.steps, particles=2 * level.particles, width=level.width * 8 // 5 + 1)
            if wider.width <= _WIDEST and self.task.affords(**wider.sizes()):
                return Move(replace(course, resolution=wider, coarser=policy), policy)
        error = extrapolation.time_step_error(descent, policy, point)
        if may_move and may_add_steps(self.task) and s.iterations is None and error > DEFAULT_ACCURACY:
            finer = replace(level, steps=level.steps * (2 if error < 2 * DEFAULT_ACCURACY else 4))
            if finer.steps <= MOST_STEPS and self.task.affords(**finer.sizes()):
                return Move(replace(course, resolution=finer), policy)
        verdicts.judge_network(outcome, s, misfit, error)
        return None
