"""Where the nodes and the time steps lie: first from the model alone, and then fitted to a coarse solution."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import Node, linear_root, number, walk
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.montecarlo.coverage import size_of
from fipde_cli.policies.tensor import TensorGrid
from fipde_cli.schemes.generator.axes import Axis, refined_times, warped
from fipde_cli.schemes.generator.chain import Chain
from fipde_cli.schemes.generator.forward import Flow
from fipde_cli.schemes.generator.hamiltonian import Minimiser

_FIRST_REACH = 3.0  # The first range extends this many times the initial law's size to either side.
_PRESSED = 1e-5  # An open end moves out if its last nodes have this share of the mass or of the cost.
_GROWTH = 3.0  # It then moves to this many times its distance from the centre,
_MOST_DECADES = 3.0  # but no more than this many decades at once along a logarithmic axis.
_NEAREST_POLE = 1e-12  # of the initial law's distance from it
_WIDEST = {1: 60.0, 2: 12.0, 3: 8.0}  # An empty tail is cut to this many widths, by the number of continuous states.
_AT_A_BOUND = 1e-3  # Nodes are graded towards a bound that holds this share of the mass.
_PROBES = 64  # points over many decades, at which a half-line is tested for lying in the exit
_STEPS_PER_MOVE = 12  # on the coarsest grid, while the law moves by its own range


@dataclass(frozen=True)
class Layout:
    axes: tuple[Axis, ...]  # of the continuous states
    gaps: int  # along each of them, on the coarsest grid
    times: Array  # on the coarsest grid. A stationary problem has the one time 0.
    penalties: Array

    def chain(self, minimiser: Minimiser, level: int) -> Chain:
        model = minimiser.agent.model
        nodes = dict(zip(model.continuous, (axis.nodes(self.gaps, level) for axis in self.axes)))
        return Chain(minimiser, grid_of(model, nodes), self.penalties, level)

    def times_at(self, model: Definition, level: int) -> Array:
        return refined_times(self.times, level, has_singular_end(model))


def grid_of(model: Definition, nodes: dict[int, Array]) -> TensorGrid:
    axes = tuple(np.sort(state.values.numbers) if state.values else nodes[i] for i, state in enumerate(model.states))
    periods = [state.domain[1] - state.domain[0] if state.periodic and state.domain else 0.0 for state in model.states]
    return TensorGrid(axes, np.array(periods), np.array([state.values is not None for state in model.states]))


def has_singular_end(model: Definition) -> bool:
    rough = model.leaves or model.terminal.uses & {"where", "abs", "max", "min"}
    return model.horizon < math.inf and bool(rough or any(constraint.final for constraint in model.constraints))


def first_axes(minimiser: Minimiser) -> tuple[Axis, ...]:
    return tuple(_first_axis(minimiser, i) for i in minimiser.agent.model.continuous)


def first_times(model: Definition, steps: int) -> Array:
    return _with_breaks(model, np.linspace(0, model.horizon, 4 * steps + 1), np.zeros(4 * steps + 1), steps)


def fitted_times(model: Definition, grid: TensorGrid, times: Array, masses: Array, steps: int) -> Array:
    """Add steps, up to three times as many, where the law moves. Its move is the Wasserstein distance by state."""
    moves = np.zeros(len(times) - 1)
    for i, axis in enumerate(grid.axes):
        below = np.cumsum([grid.marginal(i, row) for row in masses], axis=1)[:, :-1]
        gaps = np.ones(len(axis) - 1) if grid.discrete[i] else np.diff(axis)
        spread = gaps @ ((below.max(axis=0) > 0.01) & (below.min(axis=0) < 0.99))
        moves = np.maximum(moves, np.abs(np.diff(below, axis=0)) @ gaps / (spread or np.inf))
    moves *= min(_STEPS_PER_MOVE, 3 * steps / (moves.sum() or 1))
    return _with_breaks(model, times, np.r_[0, np.cumsum(moves)], steps)


def _with_breaks(model: Definition, times: Array, more: Array, steps: int) -> Array:
    steps = max(steps, model.timeline.steps_beside_breaks // 2)
    count = more + steps * (warped(times) if has_singular_end(model) else times / times[-1])
    return model.timeline.with_breaks(np.interp(np.linspace(0, count[-1], round(count[-1]) + 1), count, times))


def pressed_sides(layout: Layout, chain: Chain, flow: Flow) -> list[tuple[int, int]]:
    """Return the open ends that agents reach, each as the place of its axis in the layout and its side."""
    found = []
    for place, (i, axis) in enumerate(zip(chain.agent.model.continuous, layout.axes)):
        last = max(layout.gaps // 16, 2)
        shares = np.max([chain.grid.marginal(i, weights) for weights in _weights(flow)], axis=0)
        tails = shares[:last].sum(), shares[-last:].sum()
        found += [(place, side) for side in (0, 1) if axis.is_open(side) and tails[side] > _PRESSED]
    return found


def fitted_axes(layout: Layout, chain: Chain, flow: Flow) -> tuple[Axis, ...]:
    model, pressed, axes = chain.agent.model, pressed_sides(layout, chain, flow), []
    for place, (i, axis) in enumerate(zip(model.continuous, layout.axes)):
        if axis.periodic:
            axes.append(axis)
            continue
        u, weights = axis.to_u(chain.grid.axes[i]), [chain.grid.marginal(i, weights) for weights in _weights(flow)]
        shares = np.mean(weights[1:], axis=0)
        low, high = np.interp([0.05, 0.95], np.cumsum(shares) - shares / 2, u)
        if (domain := model.states[i].domain) and domain != tuple(chain.agent.walls[:, i]):
            inner = axis.to_u(np.clip(domain, *axis.ends))
            low, high = np.minimum(low, inner @ [0.75, 0.25]), np.maximum(high, inner @ [0.25, 0.75])
        logarithmic = any(map(math.isfinite, axis.poles))
        # A population at rest has no width, so the state's own size stands in.
        centre = float(low + high) / 2
        width = max(float(high - low) / 2, 0.02 * (1.0 if logarithmic else abs(centre)) * (not model.states[i].noise))
        ends, most = u[[0, -1]].tolist(), np.max(weights, axis=0)
        for side, way in ((0, -1), (1, 1)):
            reach = abs(ends[side] - centre)
            if (place, side) in pressed:
                more = (_GROWTH - 1) * max(reach, abs(ends[side] - axis.centre), width)
                ends[side] += way * (min(more, _MOST_DECADES * math.log(10)) if logarithmic else more)
            else:
                occupied = u[np.flatnonzero(np.cumsum(most[::-way]) > _PRESSED / 100)[0] * -way - side]
                kept = max(2 * abs(occupied - centre), _WIDEST[len(layout.axes)] * width / (4 if logarithmic else 1))
                ends[side] = centre + way * min(reach, kept)
        needed = _needed(chain.agent, i, axis)
        moved = replace(axis, centre=centre, width=width).spanning(min(ends[0], needed[0]), max(ends[1], needed[1]))
        bounds = model.bounds[:, i]
        held = [x for x, share in zip(bounds, shares[[0, -1]]) if x in axis.ends and share > _AT_A_BOUND]
        singular = () if model.states[i].noise or model.horizon < math.inf else map(float, held)
        axes.append(replace(moved, graded=tuple(sorted({*axis.graded, *singular}))))
    return tuple(axes)


def is_settled(old: Axis, new: Axis) -> bool:
    """Tell whether a fit has changed the axis too little to be worth another."""
    spans = [float(np.ptp(axis.to_u(np.array(axis.ends)))) for axis in (old, new)]
    alike = 0.5 < new.width / old.width < 2 and abs(new.centre - old.centre) < old.width
    return alike and 0.5 * spans[0] < spans[1] <= spans[0] * (1 + 1e-9) and old.graded == new.graded


def _weights(flow: Flow) -> Iterator[Array]:
    """Yield the shares of the cost and of the time at each node, and the last law where that is another."""
    for weights in (flow.burden, flow.occupancy, *([flow.masses[-1]] if len(flow.masses) > 1 else [])):
        yield weights / (weights.sum() or 1.0)


def _needed(agent: Agent, i: int, axis: Axis) -> Array:
    """Return the range in u that holds the initial law and the declared domain, with room to spare."""
    model = agent.model
    levels = [*(model.states[i].domain or ()), *(() if model.stationary else model.support[:, i])]
    u = axis.to_u(np.clip(levels, *axis.ends))
    return np.array([u.min(), u.max()]) + np.array([-0.2, 0.2]) * np.ptp(u) if levels else np.array([np.inf, -np.inf])


def _first_axis(minimiser: Minimiser, i: int) -> Axis:
    agent, state = minimiser.agent, minimiser.agent.model.states[i]
    model, no_poles = agent.model, (-math.inf, math.inf)
    if state.periodic and state.domain:
        return Axis(state.domain, state.domain, no_poles, 0.0, 1.0, periodic=True)
    limits = [max(agent.walls[0, i], model.bounds[0, i]), min(agent.walls[1, i], model.bounds[1, i])]
    start = np.clip(model.support[:, i], *limits)
    for side, level in _exit_levels(agent, i):
        limits[side] = (min if side else max)(limits[side], level)
    poles, size = list(no_poles), float(size_of(*start[:, None])[0])
    singular = set()
    for barrier in (barrier for barrier in agent.barriers if barrier.state == i):
        if limits[0] <= barrier.level <= limits[1]:
            limits[barrier.inward < 0] = barrier.level
            singular |= {barrier.level} if barrier.holds and barrier.singular else set()
    for side, level in enumerate(limits):
        attainable = level == agent.walls[side, i] or (start[0] == start[1] == level)
        if (
            math.isfinite(level)
            and not attainable
            and (level in singular or _costs_infinity(minimiser, i, side, level, size))
        ):
            poles[side] = level
            limits[side] = (
                level + _NEAREST_POLE * (start.mean() - level) + 1e-9 * level * (1 - 2 * side) * np.sign(level)
            )
    levels = np.clip([*start, *(state.domain or ())], *limits)
    axis = Axis(
        (math.nan, math.nan), (float(limits[0]), float(limits[1])), (float(poles[0]), float(poles[1])), 0.0, 1.0
    )
    if poles != list(no_poles):  # A start that reaches a pole has next to no mass there.
        levels, size = np.clip(levels, *(levels.mean() + 0.999 * (np.array(poles) - levels.mean()))), 1.0
    low, high = axis.to_u(np.array([levels.min(), levels.max()])).tolist()
    size = max(size if low == high else 0.0, high - low)
    targets = tuple(level for c in model.constraints if c.final and c.equality for level in _roots(c.excess, i))
    axis = replace(axis, centre=(low + high) / 2, width=size / 2, graded=targets, anchors=tuple(_anchors(model, i)))
    return axis.spanning(low - _FIRST_REACH * size, high + _FIRST_REACH * size)


def _roots(node: Node, i: int) -> list[float]:
    found = linear_root(node)
    return [found[1]] if found and found[0] == i else []


def _anchors(model: Definition, i: int) -> Iterator[float]:
    """Yield the levels at which the state starts, and those at which a formula has a kink or a jump."""
    laws = [] if model.stationary else [part.marginals[i] for part in model.initial if i in part.marginals]
    yield from (law.first for law in laws if law.kind == "point")
    yield from (level for constraint in model.constraints for level in _roots(constraint.excess, i))
    for node in walk([*model.expressions, *filter(None, (model.exit, model.obstacle))]):
        if node.operation in ("where", "abs"):
            yield from _roots(node.arguments[0], i)
        elif node.operation in ("min", "max") and len(node.arguments) == 2:
            yield from _roots(Node("add", node.arguments[0], Node("mul", number(-1.0), node.arguments[1])), i)
    yield from (end for law in laws if law.kind == "uniform" for end in law.ends)


def _exit_levels(agent: Agent, i: int) -> Iterator[tuple[int, float]]:
    """Yield the side and the level of each half-line of this state that lies wholly in the exit."""
    model, random = agent.model, np.random.default_rng(0)
    low, high = model.support
    sizes = size_of(low, high)
    tests = (node.arguments[0] for node in walk(filter(None, [model.exit])) if node.operation == "where")
    for level in (level for test in tests for level in _roots(test, i)):
        for side in (side for side in (0, 1) if (high[i] <= level if side else low[i] >= level)):
            distances = sizes[:, None] * 10 ** random.uniform(-1, 3, _PROBES)
            x = (low + high)[:, None] / 2 + distances * random.normal(size=(len(low), _PROBES))
            x[i] = level + (2 * side - 1) * sizes[i] * np.geomspace(1e-6, 1e6, _PROBES)
            if agent.exit.holds(x).all():
                yield side, level


def _costs_infinity(minimiser: Minimiser, i: int, side: int, level: float, size: float) -> bool:
    """Tell whether staying at this limit has an infinite cost, as consuming nothing may have."""
    agent, model = minimiser.agent, minimiser.agent.model
    nodes = {j: ends + np.array([0, 1e-3]) * (ends[0] == ends[1]) for j, ends in enumerate(model.support.T)}
    nodes[i] = np.sort([level, level + (1 - 2 * side) * size])
    chain = Chain(minimiser, grid_of(model, nodes), np.zeros(len(model.constraints)), 0)
    a = np.repeat(np.clip(minimiser.sizes / 2, *agent.nonsmooth.bounds)[:, None], chain.grid.size, axis=1)
    given = agent.running.given(0.0, agent.running.first_guess)
    law = agent.running.law(given, chain.x, a)
    given = agent.running.given(0.0, *agent.running.implied(law, chain.zero_factors()))
    a = chain.best_controls(given, np.zeros(chain.grid.size), a, search=True)
    a[np.abs(a) < 1e-9 * minimiser.sizes[:, None]] = 0
    costs = agent.running(("own_cost",), given, chain.x, a)[0][0]
    return bool((~np.isfinite(costs) & (chain.x[i] == level) & chain.links.interior).any())
