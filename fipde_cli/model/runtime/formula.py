"""An expression of the time and the states alone, at many points."""

from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.model.compiler.layers import Lifter
from fipde_cli.model.compiler.program import Places, Program
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import Node


class Formula:
    """None stands for 0."""

    def __init__(self, model: Definition, node: Node | None) -> None:
        self.node, self._parameters = node, model.numbers

    @cached_property
    def _program(self) -> Program:
        assert self.node is not None
        scalars = {"t": 0} | {f"k{i}": 1 + i for i in range(len(self._parameters))}
        return Places(scalars, {}).program([Lifter().translate(self.node)])

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        if self.node is None or not x.shape[1]:
            return np.zeros(x.shape[1])
        return self._program.values(packed([t, *self._parameters]), packed(x))[0]

    def holds(self, x: Array) -> Array:
        return self(x) > 0
