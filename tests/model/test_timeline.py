"""Discontinuities in time, and long tables of data."""

from pathlib import Path

import numpy as np
import pytest
from helpers import MINIMAL, solved_text, source_of

BATTERY = """\
horizon: HOURS
data: {price: {file: prices.csv, steps: true}}
states: {charge: {drift: buy}}
controls: {buy: {bounds: [-9, 9]}}
initial: {charge: 10}
reward: {running: -price(t)*buy - 5*buy^2, terminal: -10*(charge - 10)^2}
"""


def battery(hours):
    """Return the model, its best control in each hour, and its value. The bounds never bind."""
    prices = np.round(40 + 20 * np.sin(np.arange(hours) * np.pi / 12) + np.random.default_rng(0).normal(0, 5, hours), 2)
    Path("prices.csv").write_text("t,price\n" + "".join(f"{hour},{price}\n" for hour, price in enumerate(prices)))
    buy = (2 * prices.sum() / (1 + 2 * hours) - prices) / 10
    return BATTERY.replace("HOURS", str(hours)), buy, -prices @ buy - 5 * buy @ buy - 10 * buy.sum() ** 2


def test_every_step_of_a_long_staircase_is_found():
    timeline = source_of(MINIMAL.replace("k*a^2", "(1 + mod(floor(3000*t), 2))*a^2")).definition.timeline
    assert np.allclose(timeline.breaks[timeline.is_break(timeline.breaks)], np.arange(1, 3000) / 3000, atol=1e-9)
    assert not timeline.variation.any()


def test_a_control_follows_the_steps_of_its_data():
    text, buy, value = battery(72)
    solution = solved_text(text)
    assert solution.status == "converged" and solution.value == pytest.approx(value, rel=2e-4)
    hours = np.arange(60)
    for within in (0.01, 0.99):
        charges = 10 + np.cumsum(buy)[hours] - (1 - within) * buy[hours]
        assert solution.policy(hours + within, charges[:, None])[:, 0] == pytest.approx(buy[hours], abs=0.05)


def test_cells_follow_them_too_and_estimate_their_error():
    text, _, value = battery(24)
    solution = solved_text(text.replace("{drift: buy}", "{drift: buy, noise: 0.01, walls: [-150, inf]}"))
    assert solution.value == pytest.approx(value, rel=5e-3) and 0 < solution.summary["control_error"] < 0.05


@pytest.mark.slow
def test_a_month_of_hourly_prices():
    text, _, value = battery(720)
    solution = solved_text(text)
    assert solution.status == "converged" and solution.value == pytest.approx(value, rel=5e-4)
