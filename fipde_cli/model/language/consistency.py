"""The checks of a model that concern several of its sections at once."""

import math
import random

from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import GRID_STATES, ONLY_ON_CELLS, Feature, phrase
from fipde_cli.model.language.graph import LAW_OPERATIONS, Node, evaluate, is_own, walk
from fipde_cli.model.language.jumps import MOST_COMBINATIONS
from fipde_cli.model.reading.document import Entry


def check_consistency(model: Definition, sections: dict[str, Entry]) -> None:
    _check_grid(model, sections["states"])
    if model.horizon == math.inf:
        _check_long_run(model, sections)
    elif model.stationary:
        raise sections["initial"].error("a stationary start needs `horizon: inf`.")
    for price, entry in zip(model.prices, sections["prices"].mapping().values() if model.prices else ()):
        if is_own(price.clears) or not price.clears.uses & {"state", "control"}:
            raise entry.error("`clears` is an expression of the law that must be 0, such as mean(wealth).")
    if not model.game:
        _check_planner(model, sections)
    for state, side, level in filter(None, (constraint.limit for constraint in model.constraints)):
        if _has_free_noise(model, state, level):
            name = model.state_names[state]
            raise sections["states"].error(
                f"the problem is infeasible: no control can hold back the noise of {name}, so it cannot keep "
                f"{name} {'<=' if side else '>='} {level:g}. If {name} is reflected there, use `walls`."
            )


def _check_grid(model: Definition, states: Entry) -> None:
    combinations = math.prod(len(state.values.numbers) for state in model.states if state.values)
    if combinations > MOST_COMBINATIONS:
        raise states.error(
            f"the discrete states have {combinations} combinations, more than the limit of {MOST_COMBINATIONS}."
        )
    needs = model.features & (ONLY_ON_CELLS - {Feature.EXIT} if model.extended else ONLY_ON_CELLS)
    if needs and Feature.MANY_STATES in model.features:
        instead = "pairwise(...) with a narrow kernel" if needs == {Feature.DENSITY} else "a steep cost"
        raise states.error(
            f"a model with {phrase(needs)} is solved on a grid, which holds up to {GRID_STATES} states; this one has "
            f"{len(model.continuous)}. Use {instead} instead."
        )
    if model.needs_cells and model.shares_noise:
        raise states.error(f"in a model with {phrase(needs)}, no two states may share a noise.")


def _check_long_run(model: Definition, sections: dict[str, Entry]) -> None:
    horizon, costs = sections["horizon"], (sections.get("cost") or sections["reward"]).mapping()
    if "terminal" in costs:
        raise costs["terminal"].error("with `horizon: inf` there is no end, and so no terminal amount.")
    if any(constraint.final for constraint in model.constraints):
        raise sections["final"].error("with `horizon: inf` there is no end. For a free end time, use `exit`.")
    if model.nonsmooth.discount < 0:
        raise sections["discount"].error("with `horizon: inf` the discount cannot be negative.")
    amounts = [model.current(node) for node in (model.running, model.exit_cost, model.stop_cost) if node]
    if any("time" in node.uses for node in (*model.dynamics, *amounts, *model.side_conditions)):
        raise horizon.error("with `horizon: inf` nothing may depend on t. Give a finite horizon, or add a clock state.")
    if model.leaves and (model.stationary or model.mean_field):
        raise horizon.error(
            "agents who exit or stop do not return, so there is no stationary law. With a mean field or a stationary "
            "start, give a finite horizon, or let them re-enter by a jump."
        )


def _check_planner(model: Definition, sections: dict[str, Entry]) -> None:
    """The planner's terms are derived for costs, drifts, noise and rates alone."""
    own_constraints = [constraint.excess for constraint in model.constraints if not constraint.on_law]
    places = {
        "a constraint on each agent": own_constraints,
        "the target of a jump": [node for jump in model.jumps for node in jump.targets.values()],
        "the cost of stopping": [model.stop_cost] if model.stop_cost else [],
    }
    for place, nodes in places.items():
        if any(node.uses & set(LAW_OPERATIONS) for node in nodes):
            raise sections["states"].error(f"{place} may depend on the law only in a game. Add `game: true`.")


def _has_free_noise(model: Definition, state: int, level: float) -> bool:
    """Tell whether a noise that no control changes still acts on the state at this level."""
    free = [node for node in model.states[state].noise.values() if "control" not in node.uses]
    generator, kinds = random.Random(0), ("time", "state", *LAW_OPERATIONS)
    point = {node.digest: generator.uniform(0.5, 1) for node in walk(free) if node.operation in kinds}
    at_level = point | {Node("state", leaf=state).digest: level}
    return any(abs(evaluate(node, at_level)) > 1e-6 * abs(evaluate(node, point)) for node in free)
