"""Vectors and matrices of scalar graphs: their shapes, parts and products."""

from collections.abc import Sequence

from fipde_cli.errors import InputError
from fipde_cli.model.language.graph import Node, number

Vector = list[Node]


class Matrix(list[Node]):
    """Row after row."""

    def __init__(self, rows: Sequence[Sequence[Node]]) -> None:
        super().__init__(node for row in rows for node in row)
        self.rows = [list(row) for row in rows]

    def transposed(self) -> "Matrix":
        return Matrix(list(zip(*self.rows)))


def shape_of(value: Vector) -> tuple[int, ...]:
    return (len(value.rows), len(value.rows[0])) if isinstance(value, Matrix) else (len(value),)


def described(value: Vector) -> str:
    if isinstance(value, Matrix):
        return "a {} x {} matrix".format(*shape_of(value))
    return f"a vector of size {len(value)}" if value[1:] else "a number"


def shaped(nodes: Vector, shape: tuple[int, ...]) -> Vector:
    return Matrix([nodes[first : first + shape[1]] for first in range(0, len(nodes), shape[1])]) if shape[1:] else nodes


def common_shape(values: Sequence[Vector]) -> tuple[int, ...]:
    """For an operation on each component, in which a number goes with anything."""
    arrays = {shape_of(value): value for value in values if value[1:]}
    if len(arrays) < 2:
        return next(iter(arrays), (1,))
    first, second, *_ = arrays.values()
    if isinstance(first, Matrix) or isinstance(second, Matrix):
        raise InputError(
            f"mismatched shapes: {described(first)} and {described(second)} cannot be combined entry by entry. "
            "A matrix product is written with @."
        )
    raise InputError(
        "mismatched sizes: vectors of size {} and {} cannot be combined.".format(*sorted(map(len, (first, second))))
    )


def factors(left: Vector, right: Vector) -> tuple[list[Vector], list[Vector]]:
    """The rows and the columns of `left @ right`. A vector is a row on the left and a column on the right."""
    rows = left.rows if isinstance(left, Matrix) else [left] if right[1:] else [[node] for node in left]
    columns = right.transposed().rows if isinstance(right, Matrix) else [right]
    if len(rows[0]) != len(columns[0]):
        raise InputError(f"mismatched shapes: {described(left)} @ {described(right)} needs equal inner sizes.")
    return rows, columns


def inner(row: Vector, column: Vector) -> Node:
    """Entries that are plain zeros cost nothing."""
    pairs = [pair for pair in zip(row, column) if not any(n.operation == "number" and n.constant == 0 for n in pair)]
    products = [Node("mul", *pair) for pair in pairs]
    total = Node("add", *products) if products[1:] else products[0] if products else number(0.0)
    # The operands are worked out once for all the entries of a product, so they count once.
    total.size = 1 + len(pairs) + max((p.size + q.size for p, q in pairs), default=0)
    return total


def part_of(value: Vector, places: Sequence[int | slice]) -> Vector:
    shape = shape_of(value)
    if len(places) > len(shape):
        raise InputError(
            f"{described(value)} takes {'one index' if len(shape) == 1 else 'two indices'}, not {len(places)}."
        )
    for place, size in zip(places, shape):
        if isinstance(place, int) and not -size <= place < size:
            what = described(value) if shape[1:] else f"a vector of size {size}"
            raise InputError(f"an index into {what} is a whole number from 0 to {size - 1}.")
        if isinstance(place, slice):
            ends = [end for end in (place.start, place.stop) if end is not None]
            if place.step == 0 or any(abs(end) > size for end in ends) or not range(size)[place]:
                raise InputError(f"this slice of {described(value)} is empty, or reaches beyond it.")
    if not isinstance(value, Matrix):
        return _picked(value, places[0])
    first, second = [*places, slice(None)][:2]
    rows = [_picked(row, second) for row in (value.rows[first] if isinstance(first, slice) else [value.rows[first]])]
    return Matrix(rows) if isinstance(first, slice) and isinstance(second, slice) else [n for row in rows for n in row]


def _picked(nodes: Vector, place: int | slice) -> Vector:
    return nodes[place] if isinstance(place, slice) else [nodes[place]]
