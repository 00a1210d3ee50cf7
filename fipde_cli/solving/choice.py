"""The rules by which a plan keeps one of two outcomes. Costs are always compared on common random numbers."""

import math
from collections.abc import Callable
from dataclasses import replace

from fipde_cli.iteration.certificate import AIM, LOCAL_TOLERANCE
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import PROXIMAL_METHODS, Settings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies.field import Policy
from fipde_cli.solving.certify import certify_locally, loss_against, resolve_doubt_locally
from fipde_cli.solving.plan import Keep

_INDISTINCT = LOCAL_TOLERANCE / 3  # Two networks whose costs differ by less than this share of the scale are as good.


class Choice:
    """`certify` gives the later outcome its own check. A rule that can certify it by comparison does not call that."""

    def __init__(self, problem: Problem, settings: Settings, certify: Callable[[Outcome], object]) -> None:
        self.problem, self.settings, self.certify = problem, settings, certify

    def between(self, earlier: Outcome, later: Outcome, rule: Keep) -> Outcome:
        if rule is Keep.IF_MORE_ACCURATE:
            return self._if_more_accurate(earlier, later)
        if rule is Keep.UNLESS_WORSE:
            return self._unless_worse(earlier, later)
        if rule is Keep.IF_PASSED_AND_NO_WORSE:
            return self._if_passed_and_no_worse(earlier, later)
        self.certify(later)
        if rule is Keep.BY_OWN_VALUES:
            return self._by_own_values(earlier, later)
        if rule is Keep.IF_USABLE:
            return later if later.policy else earlier
        if rule is Keep.IF_PASSED:
            return later if later.passed else earlier
        if earlier.certificate is None or later.certificate is None:
            return later if later.policy or not earlier.policy else earlier
        if rule is Keep.CHEAPER:
            return self._cheaper(later, earlier) if earlier.method == "shooting" else self._cheaper(earlier, later)
        return later if later.certificate.gap <= earlier.certificate.gap else earlier

    def _by_own_values(self, failed: Outcome, later: Outcome) -> Outcome:
        """Keep the later if it passed, unless the failed one keeps the constraints and is known to cost less."""
        if not (failed.policy and failed.certificate and later.policy and later.certificate):
            return later if later.policy else failed
        ours, theirs, check = later.valuation, failed.valuation, later.certificate
        if ours and not (failed.certificate.breached or failed.failure or self.problem.game):
            if theirs is None:
                loss = self._loss(later, failed.policy)
            else:
                loss = ours.value - theirs.value - ours.error - theirs.error - min(failed.certificate.gap, check.scale)
            if loss > check.tolerance * check.scale:
                return failed
        ranks = [
            (not o.passed or bool(o.failure), c.breached, c.gap)
            for o, c in ((later, check), (failed, failed.certificate))
        ]
        return later if ranks[0] <= ranks[1] else failed

    def _cheaper(self, by_fipde: Outcome, by_shooting: Outcome) -> Outcome:
        """Of FIPDE's and shooting's, keep the cheaper. If they cost the same and both pass, keep the more accurate."""
        assert by_fipde.policy and by_fipde.certificate and by_shooting.certificate
        if self.problem.game:
            return by_fipde if by_fipde.certificate.gap <= by_shooting.certificate.gap else by_shooting
        loss = self._loss(by_shooting, by_fipde.policy)
        fipde_wins = loss > 0
        if abs(loss) <= _INDISTINCT * by_shooting.certificate.scale:
            fipde_wins = by_fipde.passed and (by_fipde.control_error or math.inf) < (by_shooting.control_error or 0)
        return replace(by_fipde, starts=by_shooting.starts) if fipde_wins else by_shooting

    def _if_passed_and_no_worse(self, failed: Outcome, later: Outcome) -> Outcome:
        """The grid has failed, so the later control gets a local check, and must match what the grid did find."""
        certify_locally(self.problem, self.settings, later)
        if not (later.passed and later.certificate):
            return failed if failed.policy or not later.policy else later
        if failed.policy and self._loss(later, failed.policy) > AIM * later.certificate.scale:
            return failed
        return later

    def _if_more_accurate(self, response: Outcome, by_fipde: Outcome) -> Outcome:
        """Keep FIPDE's polish of a best response if it has a smaller error and costs no more."""
        assert response.policy and response.certificate
        if not by_fipde.ended_well or (by_fipde.control_error or math.inf) > (response.control_error or math.inf):
            return response
        if self._certified_by(response, by_fipde) > 0:
            return response
        resolve_doubt_locally(self.problem, by_fipde, self.settings.seed)
        return by_fipde

    def _unless_worse(self, response: Outcome, later: Outcome) -> Outcome:
        """A method that started from the best response is checked against it, and may not leave it worse."""
        s = self.settings
        if response.policy is None:
            later.warnings.insert(0, f"{response.failure} Starting from no control.")
        if response.policy is None or response.certificate is None or self.problem.game:
            self.certify(later)
            return later
        if later.policy is not None:
            no_worse = self._certified_by(response, later) <= AIM * response.certificate.scale
            if no_worse or s.iterations is not None or s.method not in PROXIMAL_METHODS:
                return later
        response.warnings.insert(
            0, f"The method {s.method} did not improve on the best response, so that is the result."
        )
        return response

    def _certified_by(self, response: Outcome, later: Outcome) -> float:
        """Give the later outcome the response's gap plus its loss against the response. Return that loss."""
        assert response.policy and response.certificate
        loss = self._loss(later, response.policy)
        gap = max(response.certificate.gap + loss, 0.0)
        later.certificate = replace(response.certificate, gap=gap, checked_by="second method")
        return loss

    def _loss(self, outcome: Outcome, other: Policy) -> float:
        return loss_against(self.problem, outcome, other, self.settings.seed)[0]
