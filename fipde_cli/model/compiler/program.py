"""From terms to a program for `kernels.machine`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.kernels import machine as m
from fipde_cli.kernels import threads
from fipde_cli.model.compiler.lowering import lowered
from fipde_cli.model.compiler.terms import MINUS_ONE, ONE, Term, in_order

_INPUTS = "xawyzs"
_PLAIN = "divide gate where min max abs sqrt exp log power lowered tanh atan2 erf floor log1p sin cos"
_CODES = {name: getattr(m, name.upper()) for name in _PLAIN.split()}
# Nanoseconds a point, which decide only when to use threads.
_USUAL_TIME = 0.08
_TIMES = dict.fromkeys((m.DIVIDE, m.LOWERED, m.SQRT), 0.3) | dict.fromkeys((m.EXP, m.LOG, m.TANH, m.SIN, m.COS), 1.0)
_TIMES |= {m.POWER: 2.0} | dict.fromkeys((m.ATAN2, m.ERF, m.LOG1P, m.LOOKUP), 15.0)

Instruction = tuple[int, ...]


@dataclass(frozen=True)
class Program:
    code: Array
    numbers: Array
    rows: int
    sums: int
    nanoseconds: float
    _spaces: list[tuple[Array, Array]] = field(default_factory=list)  # one for each thread that has run it

    def run(self, lo: int, hi: int, *arrays: Array) -> Array:
        """`arrays` are c, x, a, w, y, z, s and out. Returns the sums' share in the means over all the points."""
        try:
            space = self._spaces.pop()
        except IndexError:
            space = m.workspace(self.code)
        m.evaluate(lo, hi, self.code, self.numbers, *arrays, *space)
        sums = space[0][: self.sums, 0] / arrays[1].shape[1] if self.sums else NO_ROWS
        self._spaces.append(space)
        return sums

    def values(
        self, c: Array, x: Array, a: Array = NO_ROWS, w: Array = NO_ROWS,
        y: Array = NO_ROWS, z: Array = NO_ROWS, s: Array = NO_ROWS,
    ) -> Array:  # fmt: skip
        out = np.empty((self.rows, x.shape[1]))
        if self.rows:
            threads.split(self.run, x.shape[1], self.nanoseconds, c, x, a, w, y, z, s, out)
        return out


@dataclass(frozen=True)
class Places:
    """Where each symbol is found: among the `scalars` that all points share, or among the `rows` of w.

    Any other symbol is the row of the array that its letter names.
    """

    scalars: Mapping[str, int]
    rows: Mapping[str, int]

    def program(self, rows: Sequence[Term] = (), sums: Sequence[Term] = ()) -> Program:
        return _Assembler(self, lowered(rows), lowered(sums)).program()


class _Assembler:
    def __init__(self, places: Places, rows: Sequence[Term], sums: Sequence[Term]) -> None:
        self.places, self.rows, self.sums = places, rows, sums
        self.order = in_order([*rows, *sums, ONE, MINUS_ONE])
        self.uses = Counter([*rows, *sums, *(argument for term in self.order for argument in term.arguments)])
        self.numbers = [term for term in self.order if term.operation in ("number", "table")]
        # The operands of the terms that all points share, and of the others, as if there were registers without end.
        self.slots = {term: _operand(m.SCALARS, len(sums) + i) for i, term in enumerate(self.numbers)}
        self.values: dict[Term, int] = {}
        self.new_slot = count(len(sums) + len(self.numbers) + len(places.scalars)).__next__
        self.new_register = count().__next__
        self.prelude: list[Instruction] = []
        self.body: list[Instruction] = []

    def program(self) -> Program:
        first = len(self.sums) + len(self.numbers)
        for term in self.order:
            if term.name in self.places.scalars:
                self.slots[term] = _operand(m.SCALARS, first + self.places.scalars[term.name])
            elif term.arguments and all(argument in self.slots for argument in term.arguments):
                self.slots[term] = self._computed(term, shared=True)
        for row, result in enumerate(self.rows):
            self._store(result, _operand(m.OUT, row))
        for index, result in enumerate(self.sums):
            self._prepare(result)
            self.body.append((m.SUM, _operand(m.SCALARS, index), self._value(result)))
        body, registers = _allocated(self.body)
        code = [len(self.prelude), self.new_slot(), registers, len(self.sums), len(self.numbers)]
        for instruction in (*self.prelude, *body):
            code += [*instruction, *[m.SCALARS] * (m.WIDTH - len(instruction))]
        time = sum(_TIMES.get(instruction[0], _USUAL_TIME) for instruction in body)
        numbers = np.array([term.value for term in self.numbers])
        for index, series in ((index, term.series) for index, term in enumerate(self.numbers) if term.series):
            numbers[index] = len(numbers)
            numbers = np.r_[numbers, len(series.places), series.places, series.values, series.slopes]
        return Program(np.array(code, np.int64), numbers, len(self.rows), len(self.sums), time)

    def _store(self, result: Term, row: int) -> None:
        """The instruction that works out a result writes it straight to its row."""
        done = len(self.body)
        self._prepare(result)
        value = self._value(result)
        if len(self.body) > done:
            self.body[-1], self.values[result] = (self.body[-1][0], row, *self.body[-1][2:]), row
        else:
            self.body.append((m.SCALE, row, self.slots[ONE], value))

    def _prepare(self, result: Term) -> None:
        """Work out its terms from the bottom up, but for those that their one user folds into its own instruction."""
        pending = in_order([result], lambda term: term not in self.slots and term not in self.values)
        folded = {a for term in pending if term.operation == "add" for a in term.arguments if self._foldable(a)}
        for term in pending:
            if term.arguments and term not in folded:
                self._value(term)

    def _foldable(self, term: Term) -> bool:
        return term.operation in ("negative", "multiply", "square") and self.uses[term] == 1 and term not in self.slots

    def _value(self, term: Term) -> int:
        if term in self.slots:
            return self._emit(False, m.FILL, self.slots[term])
        if term not in self.values:
            if term.name in self.places.rows:
                self.values[term] = _operand(m.FIRST_INPUT + _INPUTS.index("w"), self.places.rows[term.name])
            elif term.name:
                self.values[term] = _operand(m.FIRST_INPUT + _INPUTS.index(term.name[0]), int(term.name[1:]))
            else:
                self.values[term] = self._computed(term, shared=False)
        return self.values[term]

    def _computed(self, term: Term, shared: bool) -> int:
        operand = self.slots.__getitem__ if shared else self._value
        if term.operation == "add":
            first, second, *rest = term.arguments
            # The first sum of two may go either way round.
            first, second = (second, first) if first in self.slots or self._foldable(first) else (first, second)
            total = operand(first)
            for part in (second, *rest):
                total = self._added(part, total, shared)
            return total
        if term.operation == "lookup":
            return self._emit(shared, m.LOOKUP, self.slots[term.arguments[0]], operand(term.arguments[1]))
        if term.operation in _CODES:
            return self._emit(shared, _CODES[term.operation], *map(operand, term.arguments))
        first, second = self._factors(term)
        if first in self.slots:
            return self._emit(shared, m.SCALE, self.slots[first], operand(second))
        return self._emit(shared, m.MULTIPLY, operand(first), operand(second))

    def _added(self, term: Term, total: int, shared: bool) -> int:
        if term in self.slots:
            return self._emit(shared, m.SHIFT, self.slots[term], total)
        if not self._foldable(term):
            return self._emit(shared, m.ADD, total, self._value(term))
        first, second = self._factors(term)
        if first is MINUS_ONE:
            return self._emit(shared, m.SUBTRACT, total, self._value(second))
        if first in self.slots:
            return self._emit(shared, m.SCALE_ADD, self.slots[first], self._value(second), total)
        return self._emit(shared, m.MULTIPLY_ADD, self._value(first), self._value(second), total)

    def _factors(self, term: Term) -> tuple[Term, Term]:
        """Of a product, a square or a negative, with any that all points share first."""
        first, second = MINUS_ONE if term.operation == "negative" else term.arguments[0], term.arguments[-1]
        return (second, first) if second in self.slots else (first, second)

    def _emit(self, shared: bool, operation: int, *operands: int) -> int:
        target = _operand(m.SCALARS, self.new_slot()) if shared else _operand(m.REGISTERS, self.new_register())
        (self.prelude if shared else self.body).append((operation, target, *operands))
        return target


def _operand(array: int, row: int) -> int:
    return row * m.ARRAYS + array


def _allocated(body: list[Instruction]) -> tuple[list[Instruction], int]:
    """The instructions with each value in a register that is free again after its last use, and how many there are."""
    last_use = {value: step for step, (_, _, *reads) in enumerate(body) for value in reads}
    places: dict[int, int] = {}
    free: list[int] = []
    allocated, registers = [], 0
    for step, (operation, target, *reads) in enumerate(body):
        if target % m.ARRAYS == m.REGISTERS:
            # Never one of its own operands' registers: an overlap would keep the loop from using vectors.
            if not free:
                free, registers = [_operand(m.REGISTERS, registers)], registers + 1
            places[target] = free.pop()
        allocated.append((operation, *(places.get(value, value) for value in (target, *reads))))
        free += [places[value] for value in dict.fromkeys(reads) if value in places and last_use[value] == step]
    return allocated, registers
