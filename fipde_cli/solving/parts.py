"""A model of independent parts, solved one part at a time."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fipde_cli.iteration.certificate import Certificate, CheckedBy
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.model.language.parts import Part
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.field import Policy
from fipde_cli.policies.joined import JoinedField
from fipde_cli.solving.attempts import Context
from fipde_cli.solving.measure import value_outcome
from fipde_cli.solving.plan import for_part
from fipde_cli.solving.status import judge

_STRONGEST_FIRST: tuple[CheckedBy, ...] = ("exact", "second method", "refinement")


def by_parts(context: Context, parts: list[Part], solve: Callable[[Context], Outcome]) -> Outcome:
    """Parts that are alike are solved once. The whole fails if any part does."""
    model, started, likenesses = context.problem.model, time.perf_counter(), [part.likeness() for part in parts]
    distinct, solved = list(dict.fromkeys(likenesses)), []
    for index, likeness in enumerate(distinct):
        part = parts[likenesses.index(likeness)].model
        names = ", ".join(part.state_names)
        context.observer.stage(f"Solving independent part {index + 1} of {len(distinct)}: {names}")
        own = replace(
            context,
            problem=Problem(part),
            settings=for_part(part.features, context.settings),
            journal=context.journal.within(f"part {index}"),
            limit=context.limit.share(len(distinct) - index),
        )
        outcome = solve(own)
        value_outcome(own.problem, outcome, own.settings.seed, own.limit)
        verdict = judge(outcome, own.settings)
        outcome.failure = verdict.failure and f"In the part with {names}: {verdict.failure}"
        if outcome.policy is None:
            return replace(outcome, parts=len(parts))
        assert outcome.valuation is not None
        solved.append(replace(outcome, valuation=outcome.valuation.plus(own.problem.offset.total)))
    uses = np.array([distinct.index(likeness) for likeness in likenesses])
    states, controls = np.empty(len(model.states), int), np.empty(len(model.controls), int)
    for index, placed in enumerate(parts):
        states[placed.states], controls[placed.controls] = index, index
    joined = JoinedField([outcome.policy for outcome in solved if outcome.policy], uses, states, controls)
    whole = _summed([solved[use] for use in uses])
    assert whole.valuation and whole.certificate
    residual = min(whole.certificate.gap / whole.certificate.scale, 1.0)
    history = [Row(0, whole.valuation.value, residual, seconds=time.perf_counter() - started)]
    return replace(whole, history=history, policy=Policy(joined, model.nonsmooth))


def _summed(outcomes: list[Outcome]) -> Outcome:
    """Add up the parts. The failure is that of the first that failed, and the sizes are those with the most steps."""
    finest = max(outcomes, key=lambda outcome: outcome.used["time_steps"])
    checks = [outcome.certificate or Certificate.missing() for outcome in outcomes]
    found = [outcome.valuation for outcome in outcomes if outcome.valuation]
    totals = np.sum([[v.value, v.error, v.discrete, v.size, v.outside] for v in found], axis=0).tolist()
    return Outcome(
        failure=next((outcome.failure for outcome in outcomes if outcome.failure), None),
        warnings=list(dict.fromkeys(text for outcome in outcomes for text in outcome.warnings)),
        used=finest.used,
        control_error=max((o.control_error for o in outcomes if o.control_error is not None), default=None),
        certificate=Certificate(
            gap=sum(check.gap for check in checks),
            scale=sum(check.scale for check in checks),
            checked_by=max((check.checked_by for check in checks), key=_STRONGEST_FIRST.index),
            scope="global" if all(check.scope == "global" for check in checks) else "local",
            tolerance=max(check.tolerance for check in checks),
        ),
        starts=dict(sum((Counter(outcome.starts) for outcome in outcomes), Counter[str]())) or None,
        valuation=replace(Valuation(*totals), outside=min(totals[-1], 1.0)),
        parts=len(outcomes),
        method=finest.method,
    )
