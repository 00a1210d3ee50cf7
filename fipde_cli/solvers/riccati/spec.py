"""What the Riccati equations can solve."""

from fipde_cli.iteration.spec import BASIC_SETTINGS, MethodSpec
from fipde_cli.model.language.features import ON_PARTICLES, Feature

RICCATI = MethodSpec(
    names=("riccati",),
    solver="fipde_cli.solvers.riccati.solver:RiccatiSolver",
    features=(ON_PARTICLES | {Feature.MANY_STATES}) - {Feature.PERIODIC},
    reads=BASIC_SETTINGS | {"particles"},
    rival=True,
)
