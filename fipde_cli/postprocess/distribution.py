"""The distribution of one agent's total cost, from simulated paths."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fipde_cli.model.language.definition import Definition
from fipde_cli.montecarlo.time_grid import end_time
from fipde_cli.postprocess.closed_loop import ClosedLoop, as_reported

if TYPE_CHECKING:
    from fipde_cli.postprocess.followed import Followed

_PATHS = 8192  # They give a normal law's outer quantiles to about 2% of its deviation.
_DISCOUNT_TIMES = 7.0  # of an infinite horizon. They leave out a thousandth of the weight.
_SPANS = 4  # An agent who has not left after so many of the spans that results show pays nothing more.
_WORST = 0.05


def cost_distribution(population: "ClosedLoop | Followed", stated: Definition, seed: int) -> dict[str, float] | None:
    """`stated` is the model with its constants. An average per unit of time has no distribution."""
    if stated.averaged:
        return None
    end = end_time(stated, population.used, _DISCOUNT_TIMES, _SPANS)
    count = 1 if stated.deterministic else stated.timeline.particles(_PATHS)
    totals = as_reported(stated, population.paths(count, seed, np.array([end]))).costs[0]
    low, middle, high = np.quantile(totals, [_WORST, 0.5, 1 - _WORST]).tolist()
    worst = np.sort(stated.sense * totals)[-math.ceil(_WORST * len(totals)) :]
    return {
        "sd": float(totals.std()),
        "q05": low,
        "q50": middle,
        "q95": high,
        "cvar95": stated.sense * float(worst.mean()) + 0.0,
    }
