"""What a model file says, once it is read and checked."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.features import GRID_STATES, IN_RICCATI, ONLY_ON_CELLS, Feature
from fipde_cli.model.language.graph import (
    LAW_OPERATIONS,
    Node,
    stored_digest,
    under_dirac_law,
)
from fipde_cli.model.language.nonsmooth import Nonsmooth
from fipde_cli.model.language.offset import Offset, Split, discount_factor, has_lower_bound
from fipde_cli.model.language.timeline import Timeline

NO_WALLS = (-math.inf, math.inf)
_RARE = 4.5  # standard deviations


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


@dataclass(frozen=True)
class Marginal:
    kind: Literal["point", "uniform", "normal", "lognormal"]
    first: float
    second: float = 0.0

    @property
    def ends(self) -> tuple[float, float]:
        if self.kind == "uniform":
            return self.first, self.second
        low, high = self.first - _RARE * self.second, self.first + _RARE * self.second
        return (math.exp(min(low, 700)), math.exp(min(high, 700))) if self.kind == "lognormal" else (low, high)


@dataclass(frozen=True)
class Rows:
    """Data to draw from: `values[i]` holds the state component `states[i]`."""

    states: tuple[int, ...]
    values: Array
    weights: Array
    remarks: tuple[str, ...] = ()  # what the user should know of how its file was read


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

    @property
    def remarks(self) -> list[str]:
        return list(dict.fromkeys(text for part in self.initial for rows in part.rows for text in rows.remarks))

    @property
    def sense(self) -> int:
        """A cost times this is a value as the user sees it."""
        return -1 if self.maximised else 1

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
        if self.exit_cost is not None:
            # Agents run for different times, so only what every one of them pays once is a constant.
            if discount:
                return self, nothing, 0.0
            leaving = Split.of(self.exit_cost)
            least = min(terminal, leaving, key=lambda split: split.k)
            centred = replace(self, terminal=terminal.less(least.k), exit_cost=leaving.less(least.k))
            return centred, replace(nothing, final=least.k), -least.floor
        weight = discount_factor(discount, Node("time"))
        weighted = self.running.operation == "mul" and self.running.arguments[0].digest == weight.digest
        rate = Split.of(self.running.arguments[1] if weighted else self.running)
        if discount and not weighted:
            rate = Split(self.running, 0.0, 0.0)
        running = Node("mul", weight, rate.less(rate.k)) if weighted else rate.less(rate.k)
        centred = replace(self, running=running, terminal=terminal.less(terminal.k))
        floors = Offset(horizon, discount, rate.floor, terminal.floor)
        return centred, Offset(horizon, discount, rate.k, terminal.k), -floors.total

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @property
    def periodic(self) -> Array:
        return np.array([state.periodic for state in self.states])

    @property
    def dynamics(self) -> list[Node]:
        """Every coefficient of the dynamics. The mean field, the breaks in time and the barriers are found in these."""
        return [node for state in self.states for node in (state.drift, *state.noise.values())]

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
        return any(node.uses & set(LAW_OPERATIONS) for node in [*self.dynamics, self.running, self.terminal])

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
            Feature.MANY_STATES: len(self.states) > GRID_STATES,
            Feature.WALLS: any(state.walls != NO_WALLS for state in self.states),
            Feature.OBSTACLE: self.obstacle is not None,
            Feature.EXIT: self.exit is not None,
            Feature.DENSITY: any("density" in node.uses for node in [*self.dynamics, self.running, self.terminal]),
        }
        return frozenset(feature for feature, found in present.items() if found)

    @property
    def needs_cells(self) -> frozenset[Feature]:
        """The model's features that only a grid of cells with masses can represent."""
        return self.features & ONLY_ON_CELLS

    @property
    def deterministic(self) -> bool:
        """Whether every agent takes the same path."""
        return not self.brownians and np.array_equal(*self.support)

    def with_dirac_law(self) -> "Definition":
        """The model of an agent who is the whole population."""
        change = partial(under_dirac_law, known={})
        states = [
            replace(s, drift=change(s.drift), noise={k: change(e) for k, e in s.noise.items()}) for s in self.states
        ]
        return replace(self, states=tuple(states), running=change(self.running), terminal=change(self.terminal))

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
        if self.needs_cells:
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
        return repr(parts)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline([*self.dynamics, self.running], self.horizon)

    @property
    def bounded_below(self) -> bool:
        """Whether interval arithmetic proves that the cost has a lower bound."""
        return all(map(has_lower_bound, filter(None, (self.running, self.terminal, self.exit_cost))))

    @property
    def linear_quadratic(self) -> bool:
        return (
            all(node.degree <= 1 for node in self.dynamics)
            and max(self.running.degree, self.terminal.degree) <= 2
            and self.features <= IN_RICCATI
        )
