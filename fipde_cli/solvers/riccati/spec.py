"""What the Riccati equations can solve."""

from fipde_cli.iteration.spec import BASIC_SETTINGS, MethodSpec
from fipde_cli.model.language.features import ON_PARTICLES, Feature
from fipde_cli.model.language.regimes import WITH_REGIMES, not_linear_quadratic

RICCATI = MethodSpec(
    names=("riccati",),
    solver="fipde_cli.solvers.riccati.solver:RiccatiSolver",
    features=(ON_PARTICLES | {Feature.MANY_STATES}) - {Feature.PERIODIC},
    reads=BASIC_SETTINGS | {"particles"},
    rival=True,
)

LONG_RUN = MethodSpec(
    names=("riccati",),
    solver="fipde_cli.solvers.riccati.long_run:LongRunSolver",
    features=WITH_REGIMES,
    reads=BASIC_SETTINGS,
    lacking=not_linear_quadratic,
)
