"""Controls that the user gives: a formula, a Python function, or a table."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import InputError, NumericalError
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import LAW_OPERATIONS
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.document import parse_document
from fipde_cli.model.runtime.formula import Formula
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Feedback, Policy


class GivenField:
    """It holds at every state, so its box only says where to look. It is never stored."""

    kind: ClassVar[str] = "given"

    def __init__(self, feedback: Feedback, box: Box, times: Array | None = None) -> None:
        self.feedback, self.box, self.times = feedback, box, times

    def __call__(self, t: float, x: Array) -> Array:
        a = np.array(self.feedback(t, x), float, order="C")
        if (wrong := ~np.isfinite(a).all(axis=0) & np.isfinite(x).all(axis=0)).any():
            state = ", ".join(f"{value:.4g}" for value in x[:8, wrong.argmax()])
            raise NumericalError(f"the given control is not finite at t = {t:.4g} and the state ({state})")
        return a

    nearest = __call__

    def to_arrays(self) -> dict[str, Array]:
        raise NotImplementedError


def given_policy(model: Definition, feedback: Feedback, like: Policy | None = None) -> Policy:
    """The control is projected onto the allowed ones. It has the box and the time steps of the one it is `like`."""
    if like is not None:
        return Policy(GivenField(feedback, like.field.box, like.times), model.nonsmooth)
    low, high = model.support
    return Policy(GivenField(feedback, Box(low, high, model.periodic, (low + high) / 2, high - low)), model.nonsmooth)


def formula_feedback(source: Source, text: str, place: str) -> Feedback:
    """Read one formula for each component of the controls, as a vector or as a list."""
    model, entry = source.definition, parse_document(f"[{text}]", place)
    nodes = source.scope.fresh().read(entry)
    if any(node.uses & {"control", "other", *LAW_OPERATIONS} for node in nodes):
        raise InputError(f"{place}: a policy may use the time, the states and the parameters, but no control or law.")
    if len(nodes) not in (1, len(model.controls)):
        raise InputError(f"{place}: this has {len(nodes)} components, and the controls have {len(model.controls)}.")
    formulas = [Formula(model, node) for node in nodes] * (len(model.controls) // len(nodes))
    return lambda t, x: np.reshape([formula(x, t) for formula in formulas], (len(formulas), x.shape[1]))


def function_feedback(model: Definition, function: Callable[..., Any]) -> Feedback:
    """The function is called as `Solution.policy` is, with a row for each point."""
    size = len(model.controls)

    def feedback(t: float, x: Array) -> Array:
        count, found = x.shape[1], np.asarray(function(t, x.T.copy()), float)
        if found.shape not in ((), (count, size), (count,) if size == 1 else (size,)):
            raise InputError(f"The policy must return an array of shape ({count}, {size}), not {found.shape}.")
        return np.broadcast_to(found.reshape(-1, 1) if size == 1 else found, (count, size)).T

    return feedback


def table_feedback(times: Array, axes: Sequence[Array], table: Array) -> Feedback:
    """Interpolate a table (control, time, *states) linearly, and keep its end values beyond it."""
    from scipy.interpolate import RegularGridInterpolator

    every = [times, *axes]
    varying = [i for i, axis in enumerate(every) if len(axis) > 1]
    values = np.moveaxis(table.reshape(len(table), *(len(every[i]) for i in varying)), 0, -1)
    interpolate = RegularGridInterpolator([every[i] for i in varying], values, bounds_error=False)

    def feedback(t: float, x: Array) -> Array:
        rows = [np.full(x.shape[1], t), *x]
        return packed(interpolate(np.transpose([np.clip(rows[i], *every[i][[0, -1]]) for i in varying])).T)

    return feedback
