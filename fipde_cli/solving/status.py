"""The verdict on an outcome. No other module decides a status.

| Status | Meaning |
|---|---|
| `converged` | The method met its stopping rule, and the check passed. |
| `completed` | The method did the work that the user fixed. A check that failed is a warning. |
| `not_converged` | The check failed, or the user's own tolerance or accuracy was not reached. |
| `diverged` | There is no control. |
| `interrupted` | A signal stopped the run. |
"""

import math
from dataclasses import dataclass, replace

from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import Settings, flag
from fipde_cli.model.language.features import GRID_STATES

FINISHED = ("converged", "completed")
_FINER = 1.4  # Sizes that are this much larger halve a second-order error.
_CYCLING = "The best responses do not converge: they cycle, or close in too slowly. More noise usually calms them."


@dataclass(frozen=True)
class Verdict:
    status: str
    failure: str | None = None
    warnings: tuple[str, ...] = ()


INTERRUPTED = Verdict("interrupted")


def judge(outcome: Outcome, settings: Settings, rival: bool = False, limit: str | None = None) -> Verdict:
    """`rival` is that of the method's spec. `limit` names a limit of time or memory that cut the work short."""
    verdict = _judged(outcome, settings, rival, suggests_remedy=limit is None)
    if limit is None:
        return verdict
    if verdict.status == "not_converged":
        return replace(verdict, failure=f"{limit} {verdict.failure}")
    return replace(verdict, warnings=(*verdict.warnings, limit))


def _judged(outcome: Outcome, settings: Settings, rival: bool, suggests_remedy: bool) -> Verdict:
    if outcome.policy is None:
        return Verdict("not_converged" if outcome.out_of_time else "diverged", outcome.failure)
    failed_check = () if outcome.certificate is None or outcome.passed else (outcome.certificate.describe(),)
    if outcome.cycling and failed_check and not outcome.fixed_work:
        return Verdict("not_converged", f"{_CYCLING} {failed_check[0]}")
    solver_chose_work = not (rival or settings.fixes_work)
    user_set_rule = settings.tolerance or settings.max_iterations or settings.accuracy
    # A passed check overrules a stopping rule that the method set itself.
    unmet_rule = None if outcome.passed and solver_chose_work and not user_set_rule else outcome.unmet_rule
    if failure := outcome.failure or unmet_rule:
        return Verdict("not_converged", failure, failed_check)
    if outcome.passed and not outcome.fixed_work:
        return Verdict("converged")
    if failed_check and (outcome.out_of_time or (solver_chose_work and not outcome.fixed_work)):
        remedy = _remedy(outcome, settings) if suggests_remedy and not outcome.out_of_time else ""
        return Verdict("not_converged", f"{failed_check[0]} {remedy}".strip())
    return Verdict("completed", None, failed_check)


def finer_sizes(outcome: Outcome) -> dict[str, int]:
    """Return the sizes of a somewhat finer grid. They are multiples of 4, since a check halves them twice."""
    used = outcome.used
    return {name: 4 * math.ceil(_FINER * used[name] / 4) for name in ("nodes", "time_steps") if used.get(name)}


def _remedy(outcome: Outcome, settings: Settings) -> str:
    assert outcome.policy is not None and outcome.certificate is not None
    if outcome.method == "hjb":
        sizes = (f"{flag(name)} {size}" for name, size in finer_sizes(outcome).items())
        return f"A finer grid may come closer: try --method hjb {' '.join(sizes)}."
    if outcome.method == "collocation":
        return ""
    if outcome.certificate.scope == "local" and math.isinf(outcome.certificate.gap):
        return ""
    if outcome.method == "shooting":
        return f"Longer training may come closer: try --method shooting --max-iterations {len(outcome.history) + 1}."
    if settings.automatic:
        return ""
    return f"Try --method {'hjb' if len(outcome.policy.box.low) <= GRID_STATES else 'shooting'}."
