"""A plan carried out: each attempt whose condition holds is solved and checked, and the best outcome is kept."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from fipde_cli.errors import IllPosed, InputError, NumericalError, Unbounded
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration import multistart
from fipde_cli.iteration.certificate import NETWORK_ACCURACY, Certificate
from fipde_cli.iteration.journal import Journal
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import PROXIMAL_METHODS, Settings, flag
from fipde_cli.iteration.task import Base, Task
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.model.language.features import Feature
from fipde_cli.model.language.incentives import incentive_warnings
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import open_loop
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guess import first_guess
from fipde_cli.solvers.catalog import run_method, spec_for
from fipde_cli.solvers.riccati.solver import riccati_base
from fipde_cli.solving.certify import certify
from fipde_cli.solving.choice import Choice
from fipde_cli.solving.equilibria import equilibria_warnings, other_equilibria
from fipde_cli.solving.plan import Attempt, Keep, Profile, Start, When, plan, seeks_other_equilibria
from fipde_cli.solving.status import finer_sizes

_ROUGH_ON_A_GRID = 0.02  # A control's error above this, four times the default accuracy, is worth a second method.
_NEARLY = 4  # A grid that is 1.4 times as fine divides a smooth control's loss by about this.
_SCREENING = {"iterations": 0, "time_steps": 64}


@dataclass(frozen=True)
class Context:
    """What every attempt at one problem shares."""

    problem: Problem
    settings: Settings
    observer: Observer
    stored: Base | None = None  # the run that --base names
    journal: Journal = field(default_factory=Journal)
    limit: TimeLimit = field(default_factory=TimeLimit)

    def task(self, settings: Settings, base: Base | None) -> Task:
        return Task(self.problem, settings, spec_for(settings, self.problem.model.features), self.observer, base)

    def given_start(self) -> tuple[Base | None, list[str]]:
        """Return the first control that the settings and the model ask for, with any warning."""
        s, unset = self.settings, self.settings.base is None and self.stored is None
        if self.problem.model.extended:  # Its solvers read the model's first guess themselves.
            return None, []
        if unset and (guess := first_guess(self.problem.model)):
            return Base(guess), []
        if s.base == "riccati" or (unset and s.adjoint == "network"):
            try:
                return riccati_base(self.problem, s), []
            except (InputError, NumericalError) as error:
                return None, [f"{str(error).rstrip('.')}. Starting from no control."] if s.base else []
        return self.stored, []


class Attempts:
    def __init__(self, context: Context, profile: Profile) -> None:
        self.context, self.profile, self.problem, self.settings = context, profile, context.problem, context.settings
        self.best: Outcome | None = None
        self._made: dict[int, tuple[Attempt, bool]] = {}  # by its place in the plan, with whether it gave a control
        self._found_by_check: Policy | None = None
        self._first_control: Base | None = None
        self._warnings: list[str] = []
        self._method = self.settings.method  # of the latest attempt

    def run(self) -> Outcome:
        """Raise `OutOfTime` only if the time limit comes before any control."""
        try:
            for place, attempt in enumerate(plan(self.profile, self.settings)):
                self._try(place, attempt)
            self._warn_of_other_equilibria()
            self._refuse_unbounded_game()
        except IllPosed as error:
            known = self.best or Outcome(method=self._method)
            return Outcome(history=known.history, method=known.method, failure=str(error))
        except OutOfTime:
            if self.best is None or self.best.policy is None:
                if self._first_control is None:
                    raise
                self.best = self._unimproved(self._first_control)
        assert self.best is not None
        return self._concluded(self.best)

    def _try(self, place: int, attempt: Attempt) -> None:
        context, repeats = self.context, (attempt.settings, attempt.start)
        if any((made.settings, made.start) == repeats for made, _ in self._made.values()):
            return
        with context.limit.searching():
            if not self._holds(place, attempt) or (attempt.start is Start.OTHER_EQUILIBRIUM and not self._others):
                return
            finer = attempt.when is When.NEARLY
            settings = self._finer(attempt.settings) if finer else attempt.settings
            if self._made or settings.method != self.settings.method:
                context.observer.stage(f"Trying the method {settings.method}{self._reason()}")
            self._method = settings.method
            task = replace(context.task(settings, self._base(attempt.start)), own_sizes=finer)
            if attempt.keep is Keep.IF_MORE_ACCURATE and self.best:
                task = replace(task, error_to_beat=self.best.control_error or math.inf)
            try:
                outcome = run_method(replace(task, journal=context.journal.within(f"attempt {place}")))
            except IllPosed as error:
                if not self._refuted(error, attempt):
                    raise
                return
        outcome.warnings += _sizes_left_out(self.settings, attempt.settings)
        self._made[place], self._found_by_check = (attempt, outcome.policy is not None), None
        with context.limit.checking():
            check = partial(self._certify, attempt.settings)
            if self.best is None:
                self.best = outcome
                check(outcome)
            else:
                self.best = Choice(self.problem, self.settings, check).between(self.best, outcome, attempt.keep)

    def _finer(self, settings: Settings) -> Settings:
        assert self.best is not None
        sizes: dict[str, Any] = finer_sizes(self.best)
        return replace(settings, **sizes)

    def _reason(self) -> str:
        """Say why another method is tried."""
        if (best := self.best) is None:
            return ""
        if best.policy is None:
            return f", since {best.method} found no control"
        return f", since {best.method} {'left some doubt' if best.passed else 'did not pass its check'}"

    def _refuted(self, finding: IllPosed, attempt: Attempt) -> bool:
        """Tell whether an attempt's finding that there is no solution says nothing of the problem itself."""
        if self.best is None:
            return False
        if attempt.settings.method == "collocation":  # It takes an exit for a duty, though agents may be free to stay.
            return bool(self.problem.model.leaves)
        # Without noise, paths that keep the constraints prove that only the grid was too coarse to find any.
        by_paths = self.best.method == "collocation" and self.best.policy is not None
        return by_paths and not self.problem.model.brownians and not isinstance(finding, Unbounded)

    def _certify(self, settings: Settings, outcome: Outcome) -> None:
        self._found_by_check = certify(self.problem, settings, outcome, self.context.observer, self.profile.exact)

    def _holds(self, place: int, attempt: Attempt) -> bool:
        best = self.best or Outcome()
        error, known = best.control_error or 0, best.certificate
        match attempt.when:
            case When.ALWAYS:
                return True
            case When.FEATURES_FIT:
                return self._features_fit(attempt.settings)
            case When.FAILED:
                return not best.passed
            case When.BROKE_DOWN:
                return not (best.passed or best.ended_well)
            case When.UNSURE:
                return known is None or not replace(known, gap=2 * known.gap).passed or error > NETWORK_ACCURACY
            case When.PASSED_BUT_ROUGH:
                return best.passed and error > NETWORK_ACCURACY
            case When.ROUGH_ON_A_GRID:
                return known is not None and known.gap < known.scale and (not best.passed or error > _ROUGH_ON_A_GRID)
            case When.NEARLY:
                near = known is not None and not best.passed and replace(known, gap=known.gap / _NEARLY).passed
                sizes = finer_sizes(best) if near and len(self._made) == 1 and not self.settings.accuracy else {}
                return bool(sizes) and self.context.task(attempt.settings, None).affords(doubtful=True, **sizes)
            case When.STUCK:
                return len(self._made) == 1 and not best.passed and len(best.history) < 2
            case When.AFTER_PREVIOUS:
                return place - 1 in self._made and self._made[place - 1][1]

    def _base(self, start: Start) -> Base | None:
        match start:
            case Start.GIVEN:
                return self._given_start
            case Start.NOTHING:
                return None
            case Start.BEST:
                policy = self._found_by_check or (self.best.policy if self.best else None)
                return Base(policy) if policy else None
            case Start.OTHER_EQUILIBRIUM:
                return Base(self._others[0].policy)

    @cached_property
    def _given_start(self) -> Base | None:
        self._first_control, self._warnings = self.context.given_start()
        return self._first_control

    def _unimproved(self, start: Base) -> Outcome:
        """Return the first guess as the outcome, for a run that had no time to improve on it."""
        sizes = self.context.task(self.settings, start).settings
        used = {"time_steps": sizes.time_steps} | ({"nodes": sizes.nodes} if sizes.nodes else {})
        outcome = Outcome(start.policy, method=self.settings.method, used=used, out_of_time=True)
        return replace(outcome, certificate=Certificate.missing(), warnings=["This control is only the first guess."])

    @cached_property
    def _others(self) -> list[multistart.Limit]:
        known = self.best.policy if self.best else None
        return other_equilibria(self.problem, self.settings.seed, self.context.observer, known)

    def _features_fit(self, settings: Settings) -> bool:
        self.context.observer.stage("Testing whether FIPDE's network can fit the adjoint")
        task = self.context.task(settings.with_defaults(**_SCREENING), self._given_start)
        residual = run_method(replace(task, observer=Observer())).pde_residual
        return residual is not None and residual <= NETWORK_ACCURACY

    def _warn_of_other_equilibria(self) -> None:
        best = self.best
        if best and best.policy and best.passed and seeks_other_equilibria(self.profile, self.settings):
            with self.context.limit.checking():
                best.warnings += equilibria_warnings(self.problem, self.settings.seed, best.policy, self._others)

    def _refuse_unbounded_game(self) -> None:
        """A grid or a network bounds the controls that it can try, so no check shows that one agent has no optimum."""
        problem, policy = self.problem, self.best.policy if self.best else None
        if problem.game and not (
            self.profile.exact or problem.model.needs_cells or problem.model.extended
        ):  # The search knows no boundaries.
            with self.context.limit.checking():
                open_loop.refuse_unbounded_response(problem, policy or zero_control(problem), self.settings.seed)

    def _concluded(self, outcome: Outcome) -> Outcome:
        s, model, known = self.settings, self.problem.model, outcome.certificate
        if known and known.scope == "local" and any(discontinuity_warnings(model)):  # No gradient can see these.
            outcome.certificate = replace(known, gap=math.inf)
        loop_in_many_states = outcome.method in PROXIMAL_METHODS and Feature.MANY_STATES in model.features
        if outcome.policy is None and loop_in_many_states and not s.paper:
            outcome.failure = f"{outcome.failure} For unstable or stiff dynamics, use --method shooting."
        outcome.warnings[:0] = [*incentive_warnings(model), *self._warnings]
        return outcome


def _sizes_left_out(given: Settings, used: Settings) -> list[str]:
    """Return a warning for each size that the user gave, if the default turned to a method with sizes of its own."""
    names = [name for name in ("nodes", "time_steps", "particles") if getattr(given, name) and not getattr(used, name)]
    return [f"{flag(name)} has no effect with the method {used.method}." for name in names if given.automatic]
