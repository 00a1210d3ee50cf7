"""One model as a game and under a planner: the price of anarchy."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fipde_cli.model.language.source import Source
from fipde_cli.report.tables import Table
from fipde_cli.solving.status import FINISHED
from fipde_cli.store.jobs import make_job
from fipde_cli.store.layout import read_summary
from fipde_cli.studies.single import Listener, Manner
from fipde_cli.studies.study import Study, run_study

SIDES = {"game": True, "planner": False}
_COLUMNS = ("status", "value", "value_error", "optimality_gap")


def anarchy(source: Source, options: Mapping[str, Any], out: Path | None, manner: Manner, listener: Listener) -> Study:
    jobs = {side: make_job(source.with_game(game), options) for side, game in SIDES.items()}
    return run_study("anarchy", jobs, None, lambda path, limit: _measure(source, path), out, manner, listener)


def _measure(source: Source, path: Path) -> tuple[Table, dict[str, Any]]:
    summaries = {side: read_summary(path / side) for side in SIDES}
    table = Table(("problem", *_COLUMNS), [[side, *(s[key] for key in _COLUMNS)] for side, s in summaries.items()])
    game, planner = (s["value"] if s["status"] in FINISHED else None for s in summaries.values())
    found = {"game": game, "planner": planner, "difference": None, "difference_error": None, "ratio": None}
    if game is None or planner is None:
        return table, found | {"note": "The two cannot be compared, since not both were solved."}
    error = math.hypot(*(s["value_error"] for s in summaries.values()))
    sense = source.definition.sense
    difference = sense * (game - planner)
    ratio = game / planner if min(sense * game, sense * planner) > 0 else None
    note = f"The game {'costs' if sense > 0 else 'gains'} {difference:.4g} ± {error:.2g} "
    note += f"{'more' if sense > 0 else 'less'} than the planner"
    note += f", so the price of anarchy is {ratio:.4f}." if ratio else "."
    note += "" if source.definition.mean_field else " The agents do not interact, so the two problems are the same."
    return table, found | {"difference": difference, "difference_error": error, "ratio": ratio, "note": note}
