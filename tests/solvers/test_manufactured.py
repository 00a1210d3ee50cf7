"""Generated problems in units far from 1, against their manufactured solutions."""

import pytest
from helpers import solved
from manufactured import manufactured


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (9, 16, 17, 47514, 47557))]
)
def test_the_default_is_right_and_its_errors_cover_the_miss(seed):
    problem = manufactured(seed)
    assert problem.score(solved(problem.model)) == (True, True), problem.description
