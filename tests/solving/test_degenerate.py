"""Models and settings at the edge of what can be solved."""

import pytest
from helpers import solved, solved_text, source_of

from fipde_cli.model.language.smoothness import discontinuity_warnings

GAME = """\
horizon: 1
game: true
states: {x: {drift: a, noise: 0.5}}
controls: {a: CONTROL}
initial: {x: 1}
"""


def test_a_setting_for_another_method_leaves_the_answer_alone():
    plain, flagged = solved("double-well"), solved("double-well", width=3)
    assert flagged.summary["policy_digest"] == plain.summary["policy_digest"] and flagged.status == "converged"
    assert flagged.warnings == ["--width has no effect with the default method on this model."]


def test_a_discounted_game_with_bounds_that_do_not_bind():
    text = GAME + "discount: 0.05\ncost: {running: a^2/2 + (x - mean(x)/2)^2}"
    bounded, exact = (solved_text(text.replace("CONTROL", control)) for control in ("{bounds: [-9, 9]}", "{}"))
    assert (bounded.status, exact.checked_by) == ("converged", "exact")
    assert bounded.value == pytest.approx(exact.reference, rel=2e-3)


@pytest.mark.parametrize(
    "coupling", ["tanh(mean(x))^2", pytest.param("mean(a)^2", marks=pytest.mark.slow)], ids=["for all", "for one alone"]
)
def test_a_game_in_which_one_agent_gains_without_end_says_so(coupling):
    solution = solved_text(
        GAME.replace("CONTROL", "{}") + f"cost: {{running: sqrt(1 + a^2)/2 + {coupling}, terminal: -x}}"
    )
    assert solution.status == "diverged" and "unbounded" in solution.warnings[0]


def test_a_game_that_only_all_agents_together_could_exploit_has_its_equilibrium():
    solution = solved_text(
        GAME.replace("CONTROL", "{}") + "cost: {running: cosh(a) - 1 - 2*mean(cosh(a)), terminal: -x}"
    )
    # Each agent's control has sinh(a) = 1.
    assert solution.status == "converged" and solution.policy(0.5, [[1.4]]).item() == pytest.approx(0.8814, rel=0.01)


def test_a_population_that_starts_in_the_exit_pays_the_exit_cost():
    solution = solved_text(
        "horizon: 1\nstates: {x: {drift: a, noise: 0.3, walls: [0, 1]}}\ncontrols: {a: {}}\nexit: x < 2\n"
        "initial: {x: 'uniform(0, 0.4)'}\ncost: {running: a^2/2 + 1, exit: 0.25}"
    )
    assert solution.status == "converged" and solution.value == pytest.approx(0.25)
    assert solution.summary["exit_share"] == pytest.approx(1)


def test_no_iterations_on_cells_give_the_coarsest_control():
    solution = solved("aversion", iterations=0)
    assert (solution.status, solution.iterations) == ("completed", 0) and solution.value == pytest.approx(
        0.7841, abs=0.003
    )


def test_cells_say_when_they_raise_a_size():
    solution = solved("aversion", nodes=10, time_steps=16)
    assert solution.summary["settings"]["nodes"] == 16
    assert [text.split(".")[0] for text in solution.warnings if "raised" in text] == [
        "--nodes was raised from 10 to 16"
    ]


@pytest.mark.parametrize("place", [0, 30, 60])
def test_a_jump_is_found_among_many_continuous_choices(place):
    terms = [f"where(x > {k}/60, x - {k}/60, 0)" for k in range(60)]
    text = GAME.replace("CONTROL", "{}") + "cost:\n  running: a^2\n  terminal: "
    assert not any(discontinuity_warnings(source_of(text + " + ".join(terms)).definition))
    terms.insert(place, "where(x > 2, 1, 0)")
    assert any(discontinuity_warnings(source_of(text + " + ".join(terms)).definition))


@pytest.mark.parametrize("place", [0, 15, 30])
def test_a_short_pulse_is_found_among_many_coefficients(place):
    terms = [f"(1 + t/{k + 2})*sin({k + 1}*x)" for k in range(30)]
    terms.insert(place, "exp(-((t - 0.37)/0.004)^2)*x^2")
    text = GAME.replace("CONTROL", "{}") + "cost:\n  running: a^2 + " + " + ".join(terms)
    assert source_of(text).definition.timeline.equal_steps >= 256
