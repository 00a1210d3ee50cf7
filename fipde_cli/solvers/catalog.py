"""The methods by name. Their solvers are imported only when they run, since they need Numba."""

import importlib
from dataclasses import replace

from fipde_cli.iteration.progress import Outcome, Snapshot
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Sizing, Task
from fipde_cli.solvers.crowd.sizing import CROWD
from fipde_cli.solvers.fipde.adjoint.grid.sizing import CELLS, NODES
from fipde_cli.solvers.fipde.adjoint.network.sizing import ADAM, LINEAR
from fipde_cli.solvers.hjb.sizing import BEST_RESPONSE
from fipde_cli.solvers.nnpg.sizing import POLICY_GRADIENT
from fipde_cli.solvers.shooting.sizing import SHOOTING

_ENTRIES = {
    "fipde": "fipde.stages",
    "ipde": "fipde.stages",
    "emreg": "fipde.stages",
    "hjb": "hjb.method",
    "crowd": "crowd.method",
    "shooting": "shooting.method",
    "nnpg": "nnpg.training",
    "riccati": "riccati.method",
}
_SIZINGS = {
    "hjb": BEST_RESPONSE,
    "crowd": CROWD,
    "shooting": SHOOTING,
    "emreg": CELLS,
    "nnpg": POLICY_GRADIENT,
    "riccati": Sizing(),
    "adam": ADAM,
    "linear": LINEAR,
    "grid": NODES,
}


def sizing_of(settings: Settings) -> Sizing:
    return _SIZINGS[settings.solver]


def run_method(task: Task, snapshot: Snapshot | None = None) -> Outcome:
    method = task.given.method
    entry = _ENTRIES["crowd" if task.given.on_cells else method]
    outcome = importlib.import_module(f"fipde_cli.solvers.{entry}").solve(task, snapshot)
    return replace(outcome, method=method)
