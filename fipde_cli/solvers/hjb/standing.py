"""Where a search by best responses stands after a pass. It is all that a checkpoint needs."""

import math
from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.iteration.progress import Row, Snapshot
from fipde_cli.policies.archive import nest, numbers_of, pack_policy, part, unpack_policy, values_of
from fipde_cli.policies.field import Policy
from fipde_cli.schemes.semi_lagrangian.region import Region, Tube


@dataclass(frozen=True)
class Standing:
    """Costs are those on the last pass's ruler."""

    region: Region
    sizes: Array  # of the controls
    scale: float  # of the cost, which gaps are measured against
    size: float  # the cost with no cancellation between its terms
    level: int = 0  # of the next pass
    moves: int = 0  # of the region
    best: Policy | None = None  # of the passes' own controls
    runner_up: Policy | None = None
    cost: float = math.inf  # of the best
    given_cost: float = math.inf
    probe_cost: float = math.inf
    promise: float = math.nan  # what the last value function says that the optimum is
    optimum: float = -math.inf  # a cautious estimate
    control_error: float = math.inf
    done: bool = False

    @property
    def lowest(self) -> float:
        return min(self.cost, self.given_cost, self.probe_cost)

    def snapshot(self, history: list[Row]) -> Snapshot:
        return {
            "history": np.array(history, float),
            **nest("standing", numbers_of(self)),
            **nest("region", numbers_of(self.region)),
            **nest("tube", numbers_of(self.region.tube)),
            **nest("best", pack_policy(self.best) if self.best else {}),
            **nest("runner_up", pack_policy(self.runner_up) if self.runner_up else {}),
        }

    @classmethod
    def restore(cls, snapshot: Snapshot) -> "Standing":
        region = Region(Tube(**part("tube", snapshot)), **part("region", snapshot))
        best, runner_up = (unpack_policy(p) if (p := part(name, snapshot)) else None for name in ("best", "runner_up"))
        return cls(region, best=best, runner_up=runner_up, **values_of("standing", snapshot))
