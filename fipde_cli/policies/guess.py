"""The first guess that a model gives with `start`."""

from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array, finite_or_zero
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.runtime.formula import Formula
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy


class GuessField:
    """Methods only start from it, so it is never stored."""

    kind: ClassVar[str] = "guess"

    def __init__(self, model: Definition) -> None:
        low, high = model.support
        self._formulas = [Formula(model, node) for node in model.start]
        self.box = Box(low, high, np.zeros(len(low), bool), (low + high) / 2, high - low)

    def __call__(self, t: float, x: Array) -> Array:
        return finite_or_zero([formula(x, t) for formula in self._formulas])

    nearest = __call__

    def to_arrays(self) -> dict[str, Array]:
        raise NotImplementedError


def first_guess(model: Definition) -> Policy | None:
    return Policy(GuessField(model), model.nonsmooth) if any(model.start) else None
