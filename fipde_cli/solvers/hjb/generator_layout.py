"""The search for a layout of the generator scheme, by pilot solves on its coarsest grid.

Open ends move out until agents keep clear of them, and nodes gather where agents are. If they press outward without
end, the problem has no stationary law or no finite cost.
"""

import math
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import IllPosed, NumericalError, Unbounded
from fipde_cli.model.language.constraints import Constraint
from fipde_cli.policies.field import Policy
from fipde_cli.schemes.generator.backward import given_at, given_at_end, least_shift
from fipde_cli.schemes.generator.chain import Chain
from fipde_cli.schemes.generator.hamiltonian import Minimiser
from fipde_cli.schemes.generator.initial_law import initial_masses
from fipde_cli.schemes.generator.layout import (
    Layout,
    first_axes,
    first_times,
    fitted_axes,
    fitted_times,
    is_settled,
    pressed_sides,
)
from fipde_cli.schemes.generator.times import geometric_times, relaxation_times
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.generator_equilibrium import GridProblem, GridSolution, has_transition
from fipde_cli.solvers.hjb.spec import coarsest_gaps

_RUNAWAY = 1e24  # A control of this size has no bound, whatever its units.


class GeneratorLayoutSearch:
    """With a `policy` the layout is for that control. `gaps` and `steps` are those of the coarsest grid."""

    def __init__(self, minimiser: Minimiser, gaps: int | None, steps: int | None, policy: Policy | None = None) -> None:
        self.minimiser, self.agent, self.model, self.policy = minimiser, minimiser.agent, minimiser.agent.model, policy
        self.gaps = gaps or coarsest_gaps(self.model)
        self.steps, self.fixed_steps = steps or tuning.COARSEST_STEPS, steps is not None

    def run(self) -> tuple[Layout, GridSolution]:
        model, own = self.model, sum(not constraint.on_law for constraint in self.model.constraints)
        times = first_times(model, self.steps) if model.horizon < math.inf else np.zeros(1)
        layout, chain, found = self._fitted(Layout(first_axes(self.minimiser), self.gaps, times, np.zeros(own)), None)
        for _ in range(tuning.PENALTY_ROUNDS if own and not self.policy else 0):
            ranges, duration = self._ranges(chain, found)
            first = tuning.FIRST_PENALTY * (found.flow.size or 1.0) / (ranges * duration)
            breached = found.flow.breaches > tuning.TOLERATED_BREACH * ranges * duration
            if layout.penalties.any() and not breached.any():
                break
            penalties = np.maximum(layout.penalties * np.where(breached, tuning.PENALTY_GROWTH, 1), first)
            layout = replace(layout, penalties=penalties)
            if not found.flow.breaches.max() > 1e-9 * (ranges * duration).min():
                break
            layout, chain, found = self._fitted(layout, found)
        if has_transition(self.agent):
            layout, chain, found = self._with_transition(layout, chain, found)
        if model.horizon < math.inf and not self.fixed_steps:
            layout = replace(layout, times=fitted_times(model, chain.grid, layout.times, found.flow.masses, self.steps))
        return layout, found

    def _fitted(self, layout: Layout, found: GridSolution | None) -> tuple[Layout, Chain, GridSolution]:
        zooms, costs = 0, list[float]()
        for _ in range(tuning.MOST_PILOTS):
            chain = layout.chain(self.minimiser, 0)
            found = self._pilot(layout, chain, found)
            self._fit_sizes(found)
            costs.append(found.flow.cost)
            axes, pressed = fitted_axes(layout, chain, found.flow), pressed_sides(layout, chain, found.flow)
            zooms += not pressed
            if not pressed and (zooms > tuning.MOST_ZOOMS or all(map(is_settled, layout.axes, axes))):
                self._refuse_infinite_cost(layout, chain, found)
                return layout, chain, found
            layout = replace(layout, axes=axes)
        raise self._runaway(pressed[0], costs) if pressed else NumericalError("no range holds the population")

    def _pilot(self, layout: Layout, chain: Chain, earlier: GridSolution | None) -> GridSolution:
        problem = GridProblem(chain, self.policy, tuning.PILOT_TOLERANCE)
        if earlier is None or earlier.residual > tuning.UNSOLVED or not self.agent.coupled:
            return problem.solve(layout.times, None, (None, None))
        return problem.solve(layout.times, earlier.strategy, (None, earlier.memories[1]))

    def _fit_sizes(self, found: GridSolution) -> None:
        weights = found.flow.occupancy / (found.flow.occupancy.sum() or 1.0)
        self.minimiser.use_sizes(np.median(np.sqrt(np.square(found.strategy.controls) @ weights), axis=0))
        if (self.minimiser.sizes > _RUNAWAY).any():
            if self.model.continuous[1:]:  # There the pilot's grid is too coarse to prove anything.
                raise NumericalError("the control grows without end. The problem is unbounded, or needs more --nodes")
            raise Unbounded("The problem is unbounded: the best control grows without end.", advise=True)

    def _refuse_infinite_cost(self, layout: Layout, chain: Chain, found: GridSolution) -> None:
        """The grid ends just short of a pole, and an undiscounted solve at a very long time. Neither may matter."""
        model, flow = self.model, found.flow
        for i, axis in zip(model.continuous, layout.axes):
            shares = chain.grid.marginal(i, flow.burden / (flow.size or 1.0))
            for side, pole in enumerate(axis.poles):
                staying = chain.grid.marginal(i, flow.occupancy / flow.occupancy.sum())[-side]
                if math.isfinite(pole) and shares[-side] > max(tuning.UNSOLVED, 2 * staying):
                    raise IllPosed(f"The cost is infinite: it is made where {model.state_names[i]} tends to {pole:g}.")
        if found.stationary and model.leaves and not self.agent.discount:
            never = least_shift(found.stationary.generator) * flow.occupancy
            if never.sum() > tuning.UNSOLVED and flow.burden[never > 0.01 * never.max()].sum() > 0.5 * flow.size > 0:
                raise IllPosed(
                    f"The cost is infinite: {never.sum():.1%} of the agents never leave. Add a discount or a horizon."
                )

    def _runaway(self, pressed: tuple[int, int], costs: list[float]) -> IllPosed:
        name, way = self.model.state_names[self.model.continuous[pressed[0]]], "grows" if pressed[1] else "falls"
        if self.model.stationary or self.model.averaged or has_transition(self.agent):
            return IllPosed(
                f"There is no stationary law: {name} {way} without bound. A discount with an initial law needs none."
            )
        if costs[-1] < costs[-2] and not self.model.bounded_below:
            return Unbounded(
                f"The problem is unbounded: the further {name} {way}, the better, so its value is infinite."
            )
        return IllPosed(f"The cost is infinite: {name} {way} without bound, and no control prevents it.")

    def _ranges(self, chain: Chain, found: GridSolution) -> tuple[Array, Array]:
        """Return the range of what each constraint limits, and the time over which its breach adds up."""
        agent, strategy, flow = self.agent, found.strategy, found.flow
        given, middle = given_at(agent, strategy, 0, strategy.middles[0]), len(strategy.controls) // 2
        excess = agent.running(("excess",), given, chain.x, strategy.controls[middle])[0]
        constraints: list[Constraint] = list(chain.constraints)
        if not strategy.endless:
            excess = np.vstack([excess, agent.terminal(("excess",), given_at_end(agent, strategy), chain.x)[0]])
            constraints += agent.terminal.terms.own_constraints
        weights = (flow.occupancy / flow.occupancy.sum() + flow.masses[0]) / 2
        ranges = 2 * np.sqrt(np.nan_to_num(excess) ** 2 @ weights)
        durations = [1.0 if c.final or c.limit else flow.occupancy.sum() for c in constraints]
        return np.where(ranges > 0, ranges, 1.0), np.array(durations)

    def _with_transition(self, layout: Layout, chain: Chain, found: GridSolution) -> tuple[Layout, Chain, GridSolution]:
        """Steps grow geometrically, up to a time by which the law has settled or the discount has made it idle."""
        assert found.stationary is not None
        half, horizon = relaxation_times(chain, found.stationary, initial_masses(chain), tuning.RELAXED)
        for _ in range(3):
            times = geometric_times(half / 2, horizon, self.steps if self.fixed_steps else 3 * self.steps // 2)
            layout, chain, found = self._fitted(replace(layout, times=times), found)
            last, settled = found.strategy.scalars[-2:]
            sizes = found.memories[1].sizes.unknowns[0] if found.memories[1] else 1.0
            unsettled = np.max(np.abs(last - settled) / sizes, initial=0) * math.exp(-self.agent.discount * horizon / 2)
            if unsettled < tuning.RELAXED:
                break
            horizon *= 3
        return layout, chain, found
