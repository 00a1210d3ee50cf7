"""A safety filter, which moves a control to the nearest one that keeps the model's constraints.

A constraint g(t, x, a) <= 0 is imposed as it stands. One on the states alone is imposed on its rate of change, as a
control barrier function: dg/dt <= max(-g, 0) / tau. Constraints that read the law, or whose rate has no control in it,
are left to the control itself.
"""

from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.layers import Lifter
from fipde_cli.model.compiler.program import Places
from fipde_cli.model.language.definition import Definition
from fipde_cli.policies.field import Policy

_PROJECTIONS = 8  # Each is exact for one linear constraint, and converges quadratically for a curved one.
_ROUNDING = 1e-13


class Guard:
    def __init__(self, model: Definition, tau: float) -> None:
        lift, self._nonsmooth = Lifter().translate, model.nonsmooth
        states, controls = (
            [terms.symbol(letter, i) for i in range(len(group))]
            for letter, group in (("x", model.states), ("a", model.controls))
        )
        scalars = {"t": 0} | {f"k{i}": 1 + i for i in range(len(model.parameters))}
        rows, self._equalities = [], []
        for constraint in (c for c in model.constraints if not (c.final or c.on_law)):
            excess = lift(constraint.excess)
            if constraint.on_states:
                in_time, *gradient = partials(excess, [terms.TIME, *states])
                moving = (terms.multiply(slope, lift(state.drift)) for slope, state in zip(gradient, model.states))
                room = excess if constraint.equality else terms.apply("min", excess, terms.ZERO)
                excess = terms.add(in_time, *moving, terms.divide(room, terms.number(tau)))
            if excess.has("a") and all(name in scalars or name[0] in "xa" for name in excess.symbols):
                rows += [excess, *partials(excess, controls)]
                self._equalities.append(constraint.equality)
        self._program = Places(scalars, {}).program(rows)
        self._parameters = [parameter.value for parameter in model.parameters.values()]

    def __bool__(self) -> bool:
        return bool(self._equalities)

    def __call__(self, t: float, x: Array, a: Array) -> Array:
        scalars, (low, high) = packed([t, *self._parameters]), self._nonsmooth.bounds[:, :, None]
        x, a = packed(x), packed(a)
        for _ in range(_PROJECTIONS):
            before, table = a.copy(), self._program.values(scalars, x, a).reshape(-1, 1 + len(a), a.shape[1])
            if not any(self._equalities) and table[:, 0].max(initial=0) <= 0:
                break
            for rows, equality in zip(table, self._equalities):
                excess = rows[0] + (rows[1:] * (a - before)).sum(axis=0)
                excess = excess if equality else np.maximum(excess, 0)
                free = rows[1:] * np.where(rows[1:] * excess > 0, a > low, a < high)
                a = a - np.nan_to_num(free * excess / np.maximum((free**2).sum(axis=0), 1e-300))
            a = self._nonsmooth.prox(a, 0.0)
            if (np.abs(a - before) <= _ROUNDING * np.abs(a)).all():
                break
        return a


def guarded(policy: Policy, model: Definition) -> Policy:
    """Return the policy behind this model's safety filter. Its time tau is a small part of the policy's own steps."""
    if not model.constraints:
        return policy
    tau = float(np.median(np.diff(policy.times))) / 4 if policy.times is not None else 1e-100
    return replace(policy, guard=Guard(model, tau) or None)
