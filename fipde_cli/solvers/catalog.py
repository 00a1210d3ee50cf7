"""Every method's description. A solver's own module is imported only when it runs, since it needs Numba."""

import importlib

from fipde_cli.errors import InputError
from fipde_cli.iteration.driver import iterate
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.spec import MethodSpec
from fipde_cli.iteration.task import Task
from fipde_cli.model.language.features import EXTENSIONS, ONLY_ON_CELLS, Feature, phrase
from fipde_cli.solvers.collocation.spec import COLLOCATION
from fipde_cli.solvers.fipde.spec import ADAM, EMREG, GRID, LINEAR
from fipde_cli.solvers.hjb.spec import GENERATOR, MARKOV_CHAIN, SEMI_LAGRANGIAN
from fipde_cli.solvers.nnpg.spec import NNPG
from fipde_cli.solvers.riccati.spec import LONG_RUN, RICCATI
from fipde_cli.solvers.shooting.spec import SHOOTING

# Of the specs that a method's name selects, the first that supports the model is used.
SPECS = (
    GRID,
    LINEAR,
    ADAM,
    SEMI_LAGRANGIAN,
    MARKOV_CHAIN,
    GENERATOR,
    SHOOTING,
    COLLOCATION,
    EMREG,
    NNPG,
    RICCATI,
    LONG_RUN,
)


def spec_for(settings: Settings, features: frozenset[Feature]) -> MethodSpec:
    """Return the spec that the settings select. Raise `InputError` if the model has a feature that it lacks."""
    selected = [spec for spec in SPECS if settings.method in spec.names and spec.variant == settings.variant]
    spec = min(selected, key=lambda spec: len(features - spec.features))
    if lacking := features - spec.features:
        what = "--adjoint grid" if spec is GRID and Feature.MANY_STATES in lacking else f"The method {settings.method}"
        raise refusal(what, lacking, features)
    return spec


def refusal(what: str, lacking: frozenset[Feature], features: frozenset[Feature]) -> InputError:
    able = ", ".join(dict.fromkeys(name for spec in SPECS if features <= spec.features for name in spec.names))
    if not able:
        return InputError(
            f"No method takes {phrase(features & (EXTENSIONS | ONLY_ON_CELLS))} together with "
            f"{Feature.MANY_STATES.value} that are continuous."
        )
    return InputError(f"{what} cannot take {phrase(lacking)}. Leave it out, or choose a method that can: {able}.")


def run_method(task: Task) -> Outcome:
    module, _, name = task.spec.solver.partition(":")
    return iterate(getattr(importlib.import_module(module), name)(task))
