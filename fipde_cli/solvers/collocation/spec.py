"""What collocation can solve."""

import math

from fipde_cli.iteration.spec import BASIC_SETTINGS, STOPPING_SETTINGS, MethodSpec
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import ON_PARTICLES, Feature
from fipde_cli.model.language.graph import walk
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.solvers.collocation import tuning


def _lacking(model: Definition) -> str | None:
    if model.horizon == math.inf and model.exit is None:
        return "an infinite horizon without an exit"
    if model.exit is not None and (model.brownians or model.mean_field):
        return "an exit together with noise or a mean field"
    if model.exit is not None and any("time" in node.uses for node in (*model.dynamics, model.current(model.running))):
        return "an exit together with coefficients that change in time"
    if any(node.operation == "pairwise" for node in walk(model.expressions)):
        return "a pair sum"
    return "a coefficient that jumps as a state or a control changes" if any(discontinuity_warnings(model)) else None


COLLOCATION = MethodSpec(
    names=("collocation",),
    solver="fipde_cli.solvers.collocation.solver:CollocationSolver",
    features=ON_PARTICLES
    | {Feature.MANY_STATES, Feature.CONSTRAINTS, Feature.LAW_CONSTRAINTS, Feature.PRICES}
    | {Feature.EXIT, Feature.INFINITE_HORIZON},
    reads=BASIC_SETTINGS | STOPPING_SETTINGS | {"particles"},
    defaults=lambda model, given: {"time_steps": tuning.FIRST_STEPS, "particles": tuning.MANY_PATHS},
    lacking=_lacking,
)
