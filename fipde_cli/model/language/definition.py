"""What a model file says, once it is read and checked."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.constraints import Constraint
from fipde_cli.model.language.features import EXTENSIONS, GRID_STATES, IN_RICCATI, ONLY_ON_CELLS, Feature
from fipde_cli.model.language.graph import LAW_OPERATIONS, Node, stored_digest, under_dirac_law
from fipde_cli.model.language.jumps import Jump, Values
from fipde_cli.model.language.nonsmooth import Nonsmooth
from fipde_cli.model.language.offset import Offset, Split, discount_factor, has_lower_bound
from fipde_cli.model.language.rewards import in_terms_of_reward
from fipde_cli.model.language.timeline import Timeline

NO_WALLS = (-math.inf, math.inf)
_RARE = 4.5  # standard deviations. A few draws in a million lie beyond.


@dataclass(frozen=True)
class Parameter:
    value: float
    help: str
    least: float
    most: float


@dataclass(frozen=True)
class State:
    """One component of the state. `noise` maps the index of a Brownian motion to its coefficient."""

    name: str
    drift: Node
    noise: dict[int, Node]
    domain: tuple[float, float] | None
    periodic: bool
    walls: tuple[float, float] = NO_WALLS
    values: Values | None = None  # of a discrete state

    def mapped(self, change: Callable[[Node], Node]) -> "State":
        """The state with this change made to its drift and to each coefficient of its noise."""
        return replace(self, drift=change(self.drift), noise={k: change(e) for k, e in self.noise.items()})


@dataclass(frozen=True)
class Price:
    """An unknown that agents take as given, and that makes the expression `clears` of the law zero."""

    name: str
    clears: Node
    start: float


@dataclass(frozen=True)
class Marginal:
    kind: Literal["point", "uniform", "normal", "lognormal", "shaped"]
    first: float
    second: float = 0.0

    @property
    def ends(self) -> tuple[float, float]:
        if self.kind in ("uniform", "shaped"):
            return self.first, self.second
        low, high = self.first - _RARE * self.second, self.first + _RARE * self.second
        return (math.exp(min(low, 700)), math.exp(min(high, 700))) if self.kind == "lognormal" else (low, high)


@dataclass(frozen=True, repr=False, eq=False)
class Shaped(Marginal):
    """A law from `first` to `second`, whose distribution function is linear between the even `edges`."""

    cumulative: Array = field(default_factory=lambda: np.arange(2.0))

    def __repr__(self) -> str:
        """Its identity. Rounding keeps that the same on machines whose elementary functions differ in the last bit."""
        return f"Shaped({self.first}, {self.second}, {hashlib.sha256(self.cumulative.round(7).tobytes()).hexdigest()})"

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def edges(self) -> Array:
        return np.linspace(self.first, self.second, len(self.cumulative))


@dataclass(frozen=True)
class Rows:
    """Data to draw from: `values[i]` holds the state component `states[i]`."""

    states: tuple[int, ...]
    values: Array
    weights: Array
    remarks: tuple[str, ...] = ()  # what the user should know of how its file was read
    account: str = ""  # what was read, for the user to check


@dataclass(frozen=True)
class MixtureComponent:
    """One part of the initial mixture. Its rows override its marginals, and later rows override earlier ones."""

    weight: float
    marginals: dict[int, Marginal]
    rows: tuple[Rows, ...]


@dataclass(frozen=True)
class Definition:
    name: str
    description: str
    horizon: float
    parameters: dict[str, Parameter]
    states: tuple[State, ...]
    controls: tuple[str, ...]
    brownians: int
    nonsmooth: Nonsmooth
    initial: tuple[MixtureComponent, ...]
    running: Node
    terminal: Node
    game: bool = False
    obstacle: Node | None = None  # 1 within it, and 0 elsewhere
    exit: Node | None = None
    exit_cost: Node | None = None
    maximised: bool = False  # whether the costs are those of a reward, with the sign changed
    start: tuple[Node | None, ...] = ()  # a first guess at each control
    arrays: dict[str, list[Any]] = field(default_factory=dict)  # the parameters that are vectors or matrices
    constraints: tuple[Constraint, ...] = ()
    stationary: bool = False  # whether agents start in the invariant law. Then `initial` is only a guess at it.
    prices: tuple[Price, ...] = ()
    stop_cost: Node | None = None
    jumps: tuple[Jump, ...] = ()

    @property
    def remarks(self) -> list[str]:
        return list(dict.fromkeys(text for part in self.initial for rows in part.rows for text in rows.remarks))

    @property
    def sense(self) -> int:
        """A cost times this is a value as the user sees it."""
        return -1 if self.maximised else 1

    def worded(self, message: str) -> str:
        """Return a solver's message as the user should read it."""
        return in_terms_of_reward(message) if self.maximised else message

    def reported(self, cost: Any) -> Any:
        """Return the value that the user sees, for a total cost of the `centred` model."""
        return self.sense * (cost + self.offset.total) + 0.0

    @property
    def centred(self) -> "Definition":
        """The model that is solved, whose costs have no constant. See `offset`."""
        return self._without_constants[0]

    @property
    def offset(self) -> Offset:
        return self._without_constants[1]

    @property
    def lift(self) -> float:
        """The part of the centred model's total cost that only raises each term's lower bound to zero."""
        return self._without_constants[2]

    @cached_property
    def _without_constants(self) -> tuple["Definition", Offset, float]:
        horizon, discount = self.horizon, self.nonsmooth.discount
        nothing, terminal = Offset(horizon, discount), Split.of(self.terminal)
        if self.leaves:
            # Agents run for different times, so only what every one of them pays once is a constant.
            if discount or horizon == math.inf:
                return self, nothing, 0.0
            ends = {
                name: Split.of(cost) for name in ("terminal", "exit_cost", "stop_cost") if (cost := getattr(self, name))
            }
            least = min(ends.values(), key=lambda split: split.k)
            changes: dict[str, Any] = {name: split.less(least.k) for name, split in ends.items()}
            return replace(self, **changes), replace(nothing, final=least.k), -least.floor
        weight = discount_factor(discount, Node("time"))
        weighted = self.running.operation == "mul" and self.running.arguments[0].digest == weight.digest
        rate = Split.of(self.running.arguments[1] if weighted else self.running)
        if discount and not weighted:
            rate = Split(self.running, 0.0, 0.0)
        running = Node("mul", weight, rate.less(rate.k)) if weighted else rate.less(rate.k)
        centred = replace(self, running=running, terminal=terminal.less(terminal.k))
        floors = Offset(horizon, discount, rate.floor, terminal.floor)
        return centred, Offset(horizon, discount, rate.k, terminal.k), -floors.total

    def current(self, cost: Node) -> Node:
        """Return a cost that is paid before the horizon as of its own time, which is without the discount factor."""
        weight = discount_factor(self.nonsmooth.discount, Node("time"))
        return cost.arguments[1] if cost.operation == "mul" and cost.arguments[0].digest == weight.digest else cost

    @property
    def numbers(self) -> list[float]:
        """The values of the parameters, and then the first guesses at the prices."""
        return [*(parameter.value for parameter in self.parameters.values()), *(price.start for price in self.prices)]

    @property
    def continuous(self) -> list[int]:
        """The indices of the states that are not discrete."""
        return [i for i, state in enumerate(self.states) if state.values is None]

    @property
    def leaves(self) -> bool:
        """Whether agents may leave before the horizon."""
        return self.exit is not None or self.stop_cost is not None

    @property
    def averaged(self) -> bool:
        """Whether the cost is an average per unit of time."""
        return self.horizon == math.inf and not (self.nonsmooth.discount or self.leaves)

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest value that the constraints allow each state."""
        bounds = np.repeat([[-math.inf], [math.inf]], len(self.states), axis=1)
        for state, side, level in filter(None, (constraint.limit for constraint in self.constraints)):
            bounds[side, state] = (min if side else max)(bounds[side, state], level)
        return bounds

    @property
    def side_conditions(self) -> list[Node]:
        """The expressions of the constraints, and of the markets that prices clear."""
        return [*(constraint.excess for constraint in self.constraints), *(price.clears for price in self.prices)]

    @property
    def expressions(self) -> list[Node]:
        """All that may read the law."""
        return [*self.dynamics, self.running, self.terminal, *filter(None, [self.stop_cost]), *self.side_conditions]

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {state.name: state.values.labels for state in self.states if state.values and state.values.labels}

    @property
    def periodic(self) -> Array:
        return np.array([state.periodic for state in self.states])

    @property
    def dynamics(self) -> list[Node]:
        """Every coefficient of the dynamics. The mean field, the breaks in time and the barriers are found in these."""
        diffusion = [node for state in self.states for node in (state.drift, *state.noise.values())]
        return diffusion + [node for jump in self.jumps for node in jump.nodes]

    @property
    def timeless(self) -> bool:
        """Whether the best control ignores the time."""
        return self.horizon == math.inf and (self.stationary or not (self.mean_field or self.prices))

    @cached_property
    def support(self) -> Array:
        """The least and the greatest start of each state, but for a few in a million."""
        ranges = []
        for part in self.initial:
            ends = {i: law.ends for i, law in part.marginals.items()}
            ends |= {i: (row.min(), row.max()) for rows in part.rows for i, row in zip(rows.states, rows.values)}
            ranges.append([ends[i] for i in range(len(self.states))])
        return np.array([np.min(ranges, axis=(0, 2)), np.max(ranges, axis=(0, 2))])

    @property
    def shares_noise(self) -> bool:
        drivers = [brownian for state in self.states for brownian in state.noise]
        return len(set(drivers)) < len(drivers)

    @property
    def mean_field(self) -> bool:
        return any(node.uses & set(LAW_OPERATIONS) for node in self.expressions)

    @property
    def terminal_density_only(self) -> bool:
        """Whether the terminal cost has a density, and nothing before it has the law."""
        earlier = any(node.uses & set(LAW_OPERATIONS) for node in [*self.dynamics, self.running])
        return "density" in self.terminal.uses and not earlier

    @cached_property
    def features(self) -> frozenset[Feature]:
        present = {
            Feature.NOISE: self.brownians > 0,
            Feature.MEAN_FIELD: self.mean_field,
            Feature.GAME: self.game and self.mean_field,  # Agents who do not interact have no game to play.
            Feature.NONSMOOTH: self.nonsmooth.present,
            Feature.PERIODIC: any(state.periodic for state in self.states),
            Feature.MANY_STATES: len(self.continuous) > GRID_STATES,
            Feature.WALLS: any(state.walls != NO_WALLS for state in self.states),
            Feature.OBSTACLE: self.obstacle is not None,
            Feature.EXIT: self.exit is not None,
            Feature.DENSITY: any("density" in node.uses for node in self.expressions),
            Feature.CONSTRAINTS: any(not constraint.on_law for constraint in self.constraints),
            Feature.LAW_CONSTRAINTS: any(constraint.on_law for constraint in self.constraints),
            Feature.INFINITE_HORIZON: self.horizon == math.inf,
            Feature.PRICES: bool(self.prices),
            Feature.STOPPING: self.stop_cost is not None,
            Feature.DISCRETE_STATES: len(self.continuous) < len(self.states),
            Feature.JUMPS: bool(self.jumps),
        }
        return frozenset(feature for feature, found in present.items() if found)

    @property
    def needs_cells(self) -> frozenset[Feature]:
        """The features for which the model is solved on a grid of cells with masses."""
        return frozenset() if self.extended else self.features & ONLY_ON_CELLS

    @property
    def extended(self) -> frozenset[Feature]:
        """The features that take the model beyond an unconstrained diffusion on a finite horizon."""
        return self.features & EXTENSIONS

    @property
    def deterministic(self) -> bool:
        """Whether every agent takes the same path."""
        return not (self.brownians or self.jumps or self.stationary) and np.array_equal(*self.support)

    def with_dirac_law(self) -> "Definition":
        """The model of an agent who is the whole population."""
        change = partial(under_dirac_law, known={})
        states = tuple(state.mapped(change) for state in self.states)
        return replace(self, states=states, running=change(self.running), terminal=change(self.terminal))

    def deterministic_from(self, start: Array) -> "Definition":
        """The model of one agent who starts at this point, and has no noise."""
        points = {i: Marginal("point", x) for i, x in enumerate(start.tolist())}
        states = tuple(replace(state, noise={}) for state in self.states)
        return replace(self, states=states, brownians=0, initial=(MixtureComponent(1.0, points, ()),))

    def identity(self) -> str:
        """Equal for two definitions of one problem, however their files are laid out."""
        digest = partial(stored_digest, known={})
        states = [
            (s.name, digest(s.drift), [(k, digest(e)) for k, e in s.noise.items()], s.domain, s.periodic)
            for s in self.states
        ]
        parts: list[object] = [self.name, self.horizon, states, self.controls, self.nonsmooth.penalties]
        parts += [digest(self.running), digest(self.terminal), [(name, p.value) for name, p in self.parameters.items()]]
        for part in self.initial:
            parts += [part.weight, sorted(part.marginals.items())]
            parts += [
                (r.states, hashlib.sha256(r.values.tobytes() + r.weights.tobytes()).hexdigest()) for r in part.rows
            ]
        if self.features & ONLY_ON_CELLS:
            parts += [
                [s.walls for s in self.states],
                *(e and digest(e) for e in (self.obstacle, self.exit, self.exit_cost)),
            ]
        if any(self.start):
            parts.append([node and digest(node) for node in self.start])
        if self.game:
            parts.append("game")
        if self.maximised:
            parts.append("reward")
        if self.nonsmooth.discount:
            parts.append(self.nonsmooth.discount)
        if self.extended:
            parts += [
                [(digest(c.excess), c.equality, c.final) for c in self.constraints],
                [(price.name, digest(price.clears), price.start) for price in self.prices],
                [(list(map(digest, jump.nodes)), list(jump.targets), jump.draw) for jump in self.jumps],
                [state.values and (state.values.numbers, state.values.labels) for state in self.states],
                (self.stationary, self.stop_cost and digest(self.stop_cost)),
            ]
        return repr(parts)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline([*self.dynamics, self.running, *self.side_conditions], self.horizon)

    @property
    def bounded_below(self) -> bool:
        """Whether interval arithmetic proves that the cost has a lower bound."""
        costs = self.running, self.terminal, self.exit_cost, self.stop_cost, *(jump.cost for jump in self.jumps)
        return all(map(has_lower_bound, filter(None, costs)))

    @property
    def linear_quadratic(self) -> bool:
        return (
            all(node.degree <= 1 for node in self.dynamics)
            and max(self.running.degree, self.terminal.degree) <= 2
            and self.features <= IN_RICCATI
        )


def labelled(states: Sequence[State], x: Array) -> list[list[Any]]:
    """Return the row of each state as a list, with labels as text."""
    return [
        list(map(state.values.text, row)) if state.values and state.values.labels else row
        for state, row in zip(states, x.tolist())
    ]
