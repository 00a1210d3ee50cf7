"""All that agents take as given, as one vector of unknowns with one residual.

| Unknown | Residual |
|---|---|
| A moment, its multiplier, a density or a pair sum | The value that the flow implies, less the unknown |
| A price, or an equality's multiplier | The imbalance of its condition |
| z for an inequality G <= 0, whose multiplier is max(z, 0) | G + max(z, 0) - z, which is Robinson's normal map |

A moment's multiplier enters less the part that a constraint's multiplier adds to it, so that agents feel that at once.
"""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.iteration.quasi_newton import Slopes
from fipde_cli.model.runtime.agent import Agent, Coefficients
from fipde_cli.policies.tensor import TensorGrid

_KNOTS = 20  # of the paths along which the residual is differentiated
_MOST_FOR_NEWTON = 450  # unknowns of a stationary problem, each of which costs a solve in every Jacobian


@dataclass(frozen=True)
class MeanField:
    """The scalars (step, unknown) and the rows (step, row, point), and the same at the horizon."""

    scalars: Array
    rows: Array
    final_scalars: Array
    final_rows: Array

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.scalars, self.rows, self.final_scalars, self.final_rows


@dataclass(frozen=True)
class Sizes:
    """Typical sizes, before the horizon and at it."""

    unknowns: tuple[Array, Array]
    imbalances: tuple[Array, Array]
    charges: tuple[Array, Array]  # (condition, unknown): what a constraint's multiplier adds to each moment's


@dataclass(frozen=True)
class Memory:
    """What one search for the fixed point passes on to the next, on another grid."""

    sizes: Sizes
    slopes: Slopes
    times: Array
    grid: TensorGrid | None = None


def unsolved(agent: Agent, residual: float) -> str:
    """Return the message for a fixed point that was not found."""
    model = agent.model
    if model.prices:
        names = " and ".join(price.name for price in model.prices)
        return (
            f"No value of {names} was found that clears the market: the imbalance stays at {residual:.1%} of its terms."
        )
    if texts := list(dict.fromkeys(constraint.text for constraint in model.constraints if constraint.on_law)):
        listed = " and ".join(texts)
        return f"No multiplier was found under which the population meets {listed}. The problem may be infeasible."
    return f"The best responses do not converge: the law still differs by {residual:.1%} from what agents expect."


class Coupling:
    """`like` gives the shapes and the sizes of the rows. With `held`, the prices and the multipliers stay as in it."""

    def __init__(self, agent: Agent, like: MeanField, sizes: Sizes, held: bool = False) -> None:
        self.parts, self.like, self.sizes, self.held = (agent.running, agent.terminal), like, sizes, held
        self._row_sizes = [_row_sizes(part, rows) for part, rows in zip(self.parts, like.arrays[1::2])]
        self._ends = np.cumsum([array.size for array in like.arrays])[:-1]
        self._priced = bool(agent.model.prices) and not held

    def vector(self, field: MeanField) -> Array:
        arrays = []
        for part, scalars, rows, sizes, charges, row_sizes in zip(
            self.parts, field.arrays[::2], field.arrays[1::2], self.sizes.unknowns, self.sizes.charges, self._row_sizes
        ):
            arrays += [(scalars - scalars[..., : part.conditions] @ charges) / sizes, _rooted(part, rows) / row_sizes]
        return np.concatenate([array.ravel() for array in arrays])

    def field(self, vector: Array) -> MeanField:
        pieces = [piece.reshape(array.shape) for piece, array in zip(np.split(vector, self._ends), self.like.arrays)]
        arrays = []
        for part, scalars, rows, sizes, charges, row_sizes in zip(
            self.parts, pieces[::2], pieces[1::2], self.sizes.unknowns, self.sizes.charges, self._row_sizes
        ):
            rows = rows * row_sizes
            rows[..., part.densities, :] **= 2
            scalars = np.where(_inequalities(part), np.maximum(scalars, 0), scalars) * sizes
            arrays += [scalars + scalars[..., : part.conditions] @ charges, rows]
        return MeanField(*arrays)

    def residual(self, vector: Array, implied: MeanField, imbalances: tuple[Array, Array]) -> Array:
        """The implied prices and multipliers are those that were given, so the difference has the normal map's part."""
        pieces = np.split(self.vector(implied) - vector, self._ends)
        for part, piece, like, imbalance, size in zip(
            self.parts, pieces[::2], self.like.arrays[::2], imbalances, self.sizes.imbalances
        ):
            if part.conditions and not self.held:
                piece.reshape(like.shape)[..., : part.conditions] += imbalance / size
        return np.concatenate(pieces)

    def slopes_in_space(self, grid: TensorGrid, coarser: Memory | None) -> Slopes | None:
        """For a stationary problem with rows: each unknown's direction if they are few, or a coarser grid's."""
        count, rows, length = self.like.scalars.size, self.like.rows.shape[1], self._ends[1]
        if coarser is None or coarser.grid is None or coarser.slopes.responses is None:
            if length > _MOST_FOR_NEWTON:
                return None
            return Slopes(np.eye(length), None, np.ones(length), self._priced, is_cheap=True)
        earlier, known = coarser.grid, coarser.slopes

        def carried(columns: Array) -> Array:
            fields = earlier.interpolate(columns[count:].T.reshape(columns.shape[1], rows, -1), grid.x)
            return np.vstack([columns[:count], fields.reshape(len(fields), -1).T])

        assert known.responses is not None
        return Slopes(
            carried(known.directions),
            carried(known.responses),
            np.r_[known.gains[:count], np.ones(length - count)],
            self._priced,
        )

    def slopes(self, times: Array, coarser: Memory | None) -> Slopes:
        """Return hat functions in time for each scalar, with any responses that were measured at other times."""
        (steps, count), length = self.like.scalars.shape, sum(array.size for array in self.like.arrays)
        finals = self._ends[1] + np.arange(len(self.like.final_scalars))

        def spread(running: Array, final: Array) -> Array:
            columns = np.zeros((length, running.shape[-1]))
            columns[: steps * count], columns[finals] = running.reshape(steps * count, running.shape[-1]), final
            return columns

        if coarser is None or coarser.slopes.responses is None or self.like.rows.size + self.like.final_rows.size:
            knots = np.linspace(0, steps - 1, min(_KNOTS, steps))
            hats = np.array([np.interp(np.arange(steps), knots, unit) for unit in np.eye(len(knots))]).T
            running = np.pad(np.kron(hats, np.eye(count)), ((0, 0), (0, len(finals))))
            directions = spread(running, np.eye(len(finals), running.shape[1], running.shape[1] - len(finals)))
            return Slopes(directions, None, np.ones(length), self._priced)
        known, earlier = coarser.slopes, coarser.times
        weights = np.array([np.interp(times, earlier, unit) for unit in np.eye(len(earlier))]).T

        def carried(columns: Array) -> Array:
            running = columns[: len(earlier) * count].reshape(len(earlier), count, columns.shape[1])
            return spread(np.tensordot(weights, running, 1), columns[len(earlier) * count :])

        assert known.responses is not None
        return Slopes(
            carried(known.directions), carried(known.responses), carried(known.gains[:, None])[:, 0], self._priced
        )


def _inequalities(part: Coefficients) -> Array:
    marked = np.zeros(len(part.unknown), bool)
    constraints = part.terms.law_constraints
    marked[part.conditions - len(constraints) : part.conditions] = [not c.equality for c in constraints]
    return marked


def _rooted(part: Coefficients, rows: Array) -> Array:
    """A density enters by its square root, so that no step can make it negative."""
    rows = rows.copy()
    rows[..., part.densities, :] **= 0.5
    return rows


def _row_sizes(part: Coefficients, rows: Array) -> Array:
    if not rows.size:
        return np.ones((rows.shape[-2], 1))
    sizes = np.sqrt(np.square(_rooted(part, rows)).mean(axis=tuple({0, rows.ndim - 1} - {rows.ndim - 2})))
    return np.where(sizes > 0, sizes, 1.0)[:, None]
