"""What the fixed-point iteration concludes from its iterates."""

from types import SimpleNamespace

import pytest

from fipde_cli.iteration.fixed_point import Iterate, Progress


@pytest.mark.parametrize("rate", [0.01, -0.2, 0.3, 0.6])
def test_only_a_fast_iteration_is_trusted_and_then_its_estimate_covers_the_rest(rate):
    """The control's error is rate^k. A game's cost is linear in that error, and its exploitability quadratic."""
    first, second = (Iterate(SimpleNamespace(cost=1 + rate**k), None, rate ** (2 * k)) for k in range(2))
    progress = Progress(first)
    progress.add(second)
    assert progress.contracts == (abs(rate) < 0.5)
    if progress.contracts:
        assert abs(rate) < progress.cost_change < 4 * abs(rate)
    progress.add(None)
    assert not progress.contracts
