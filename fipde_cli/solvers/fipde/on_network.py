"""The loop on a network: its solvers, its errors, and what to refine when they are too large."""

from dataclasses import replace

from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import DEFAULT_ACCURACY
from fipde_cli.montecarlo.coverage import MOST_STEPS, difference
from fipde_cli.montecarlo.sample import Sample, Stream, generator
from fipde_cli.solvers.fipde import diagnostics, extrapolation, tuning
from fipde_cli.solvers.fipde.adjoint.network.collocation import CollocationSolver
from fipde_cli.solvers.fipde.adjoint.network.galerkin import GalerkinSolver, Training
from fipde_cli.solvers.fipde.adjoint.network.optimiser import Adam
from fipde_cli.solvers.fipde.adjoint.network.residual import held_out_residual
from fipde_cli.solvers.fipde.adjoint.protocol import AdjointSolver
from fipde_cli.solvers.fipde.descent import Point
from fipde_cli.solvers.fipde.solver import ProximalGradient
from fipde_cli.solvers.fipde.stage import NextStage, Resolution, Stage, may_add_steps


class OnNetwork(ProximalGradient):
    def adjoint_solver(self, level: Resolution, sample: Sample) -> AdjointSolver:
        s, base = self.settings, self.task.base
        candidate = base.adjoint if base and s.candidate != "none" else None
        if s.trainer == "linear":
            allowed = 0.0  # the misfit at which the tanh units are left out
            if self.problem.states > tuning.FEW_STATES:
                allowed = s.accuracy / 2 if s.accuracy else DEFAULT_ACCURACY
            random = generator(s.seed, Stream.NETWORK)
            return CollocationSolver(self.problem, level.box, sample, level.width, candidate, random, allowed)
        training = Training(
            depth=s.depth,
            width=s.width,
            activation=s.activation,
            batch=s.batch,
            adjoint=Adam(s.learning_rate, s.adam_steps, s.schedule),
            refit=Adam(s.learning_rate / 5 if s.paper else s.learning_rate, s.refit_steps, s.schedule),
            terminal_weight=s.terminal_weight,
            boundary_weight=s.boundary_weight,
            weights_halve_after=s.weights_halve_after,
            prox_last=not s.paper,
        )
        return GalerkinSolver(self.problem, level.box, level.steps, candidate, training, s.seed)

    def assess(self, outcome: Outcome, point: Point, stage: Stage, may_refine: bool) -> NextStage | None:
        s, level, policy = self.settings, stage.resolution, outcome.policy
        assert policy is not None and outcome.adjoint is not None
        random = generator(s.seed, Stream.CHECK)
        outcome.pde_residual, misfit = held_out_residual(self.problem, outcome.adjoint, policy, point.path, random)
        if stage.coarser is not None:
            outcome.control_error = difference(stage.coarser, policy, point.path)
        if may_refine and s.accuracy and (outcome.control_error is None or outcome.control_error > s.accuracy):
            wider = replace(level, steps=2 * level.steps, particles=2 * level.particles, width=level.width * 8 // 5 + 1)
            if wider.width <= tuning.WIDEST_LAYER and self.task.affords(**wider.sizes()):
                return NextStage(replace(stage, resolution=wider, coarser=policy), policy)
        error = extrapolation.time_step_error(self.descent(level), policy, point)
        if may_refine and may_add_steps(self.task) and error > DEFAULT_ACCURACY:
            finer = replace(level, steps=level.steps * (2 if error < 2 * DEFAULT_ACCURACY else 4))
            if finer.steps <= MOST_STEPS and self.task.affords(**finer.sizes()):
                return NextStage(replace(stage, resolution=finer), policy)
        diagnostics.report_network(outcome, s, misfit, error)
        return None
