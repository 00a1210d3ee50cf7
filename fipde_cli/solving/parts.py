"""A model of independent parts, solved one part at a time."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.optimality import Gap
from fipde_cli.iteration.progress import Observer, Outcome, Row
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.parts import Part
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.valuation import Valuation, value_control
from fipde_cli.policies.field import Policy
from fipde_cli.policies.joined import JoinedField
from fipde_cli.solving.measure import withdraw


def by_parts(
    model: Definition, parts: list[Part], solve: Callable[[Problem], Outcome], observer: Observer, seed: int
) -> Outcome:
    """Parts that are alike are solved once. The whole has converged if every part has."""
    clock, likenesses = time.perf_counter(), [part.likeness() for part in parts]
    distinct, solved = list(dict.fromkeys(likenesses)), []
    for index, likeness in enumerate(distinct):
        part = parts[likenesses.index(likeness)].model
        names = ", ".join(part.state_names)
        observer.stage(f"Solving independent part {index + 1} of {len(distinct)}: {names}")
        outcome = solve(problem := Problem(part))
        if outcome.policy is not None:
            try:
                outcome.valuation = value_control(problem, outcome.policy, outcome.used["time_steps"], seed)
            except NumericalError as error:
                withdraw(outcome, error)
        outcome.failure = outcome.failure and f"In the part with {names}: {outcome.failure}"
        if outcome.policy is None:
            return replace(outcome, parts=len(parts))
        solved.append(outcome)
    uses = np.array([distinct.index(likeness) for likeness in likenesses])
    states, controls = np.empty(len(model.states), int), np.empty(len(model.controls), int)
    for index, part_ in enumerate(parts):
        states[part_.states], controls[part_.controls] = index, index
    field = JoinedField([outcome.policy for outcome in solved if outcome.policy], uses, states, controls)
    whole = _summed([solved[use] for use in uses])
    assert whole.valuation and whole.gap
    residual = min(whole.gap.amount / whole.gap.scale, 1.0)
    history = [Row(0, whole.valuation.value, residual, math.nan, time.perf_counter() - clock)]
    return replace(whole, history=history, policy=Policy(field, model.nonsmooth))


def _summed(outcomes: list[Outcome]) -> Outcome:
    """With the status of the first part that failed, and the method and the sizes of the one with most steps."""
    finest = max(outcomes, key=lambda outcome: outcome.used["time_steps"])
    worst = next((outcome for outcome in outcomes if outcome.failure), finest)
    gaps = [outcome.gap or Gap(math.inf, 1.0, "local") for outcome in outcomes]
    amount, scale = sum(gap.amount for gap in gaps), sum(gap.scale for gap in gaps)
    check = "global" if all(gap.check == "global" for gap in gaps) else "local"
    found = [outcome.valuation for outcome in outcomes if outcome.valuation]
    totals = np.sum([[v.value, v.error, v.discrete, v.size, v.outside] for v in found], axis=0).tolist()
    return Outcome(
        worst.status,
        [],
        failure=worst.failure,
        warnings=list(dict.fromkeys(text for outcome in outcomes for text in outcome.warnings)),
        used=finest.used,
        control_error=max((o.control_error for o in outcomes if o.control_error is not None), default=None),
        gap=Gap(amount, scale, check, max(gap.tolerance for gap in gaps)),
        starts=dict(sum((Counter(outcome.starts) for outcome in outcomes), Counter[str]())) or None,
        valuation=replace(Valuation(*totals), outside=min(totals[-1], 1.0)),
        parts=len(outcomes),
        method=finest.method,
    )
