"""The text of `control.csv`."""

import math

import numpy as np

from fipde_cli.files import csv_text
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.policies.field import Policy

_GRID_NODES = {1: 201, 2: 41, 3: 15}
_MOST_CELLS = 400_000


def control_table(model: Definition, policy: Policy, span: float | None) -> str:
    """A full grid up to three continuous states; beyond that, a line along each through the particles' mean.

    A stationary control has no `span`.
    """
    box = policy.box
    states = len(model.states)
    columns = ["t", *model.state_names, *model.controls, *(["stop"] if model.stop_cost else [])]
    times = np.zeros(1) if span is None else np.linspace(0, span, 21 if states == 1 else 11)
    count = _GRID_NODES.get(len(model.continuous), 41)
    lines = [
        np.array(s.values.numbers) if s.values else np.linspace(box.low[i], box.high[i], count)
        for i, s in enumerate(model.states)
    ]
    if len(model.continuous) <= GRID_STATES and math.prod(map(len, lines)) <= _MOST_CELLS // 4:
        x = np.array(np.meshgrid(*lines, indexing="ij")).reshape(states, -1)
        times = times[:: math.ceil(len(times) * x.shape[1] / _MOST_CELLS)]
    else:
        centre = [
            line[np.abs(line - box.centre[i]).argmin()] if model.states[i].values else box.centre[i]
            for i, line in enumerate(lines)
        ]
        lines = lines[: max(1, _MOST_CELLS // (len(times) * count * len(columns)))]
        x = np.hstack(
            [np.where(np.arange(states)[:, None] == i, line, np.array(centre)[:, None]) for i, line in enumerate(lines)]
        )
    texts = [
        map(state.values.text if state.values and state.values.labels else "{:.12g}".format, row)
        for state, row in zip(model.states, x.tolist())
    ]
    places, row = list(map(",".join, zip(*texts))), "%s,%s" + ",%.9g" * (len(columns) - 1 - states) + "\n"

    def decisions(t: float) -> list[list[float]]:
        return [*policy(t, x).tolist(), *([policy.stops(t, x).tolist()] if model.stop_cost else [])]

    rows = (row % (f"{t:.12g}", *rest) for t in times for rest in zip(places, *decisions(t)))
    return csv_text(columns, []) + "".join(rows)
