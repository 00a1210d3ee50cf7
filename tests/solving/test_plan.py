"""The routing, as a pure function. No model is compiled here."""

import pytest

from fipde_cli.iteration.settings import METHODS, Settings
from fipde_cli.model.language.features import Feature
from fipde_cli.solvers.catalog import SPECS, spec_for
from fipde_cli.solving.plan import Keep, Profile, Start, When, first_method, may_split, plan, seeks_other_equilibria

NOISE, MEAN_FIELD, GAME, WALLS = Feature.NOISE, Feature.MEAN_FIELD, Feature.GAME, Feature.WALLS


def profile(states, *features, **facts):
    return Profile(frozenset({*features, Feature.MANY_STATES} if states > 3 else features), states, **facts)


def automatic(model, **given):
    adjoint = {"adjoint": "network", "trainer": "linear"} if model.states > 3 else {"adjoint": "grid"}
    return Settings(first_method(model.features), automatic=True, **adjoint, **given)


def route(model, settings):
    return [(attempt.settings.method, attempt.when) for attempt in plan(model, settings)]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (profile(2, NOISE, MEAN_FIELD, GAME, WALLS), [("hjb", When.ALWAYS)]),
        (profile(9, NOISE, MEAN_FIELD, GAME, exact=True), [("riccati", When.ALWAYS)]),
        (profile(2), [("hjb", When.ALWAYS)]),
        (profile(2, NOISE, WALLS), [("hjb", When.ALWAYS), ("hjb", When.NEARLY)]),
        (profile(2, NOISE, MEAN_FIELD, linear=True), [("hjb", When.ALWAYS), ("fipde", When.FAILED)]),
        (profile(2, continuous=True), [("hjb", When.ALWAYS), ("shooting", When.FAILED)]),
        (
            profile(2, NOISE, continuous=True, smooth=True),
            [("hjb", When.ALWAYS), ("fipde", When.ROUGH_ON_A_GRID), ("fipde", When.FAILED), ("shooting", When.FAILED)],
        ),
        (
            profile(3, MEAN_FIELD, continuous=True),
            [("fipde", When.ALWAYS), ("hjb", When.FAILED), ("shooting", When.FAILED)],
        ),
        (profile(3, MEAN_FIELD), [("fipde", When.ALWAYS), ("hjb", When.FAILED)]),
        (profile(1, MEAN_FIELD, GAME), [("fipde", When.ALWAYS), ("hjb", When.FAILED), ("hjb", When.FAILED)]),
        (
            profile(4, NOISE, exact=True),
            [("fipde", When.ALWAYS), ("riccati", When.FAILED), ("shooting", When.FAILED)],
        ),
        (profile(2, exact=True), [("hjb", When.ALWAYS), ("riccati", When.FAILED)]),
        (profile(32, NOISE, MEAN_FIELD), [("fipde", When.ALWAYS), ("shooting", When.UNSURE)]),
        (profile(33, NOISE, MEAN_FIELD), [("shooting", When.UNSURE)]),
        (
            profile(32, NOISE),
            [("fipde", When.FEATURES_FIT), ("shooting", When.UNSURE), ("fipde", When.PASSED_BUT_ROUGH)],
        ),
        (profile(128, NOISE), [("fipde", When.FEATURES_FIT), ("shooting", When.UNSURE)]),
        (profile(129, NOISE), [("shooting", When.UNSURE)]),
        (profile(4), [("shooting", When.UNSURE)]),
    ],
)
def test_the_default_follows_the_manuals_table(model, expected):
    settings = automatic(model)
    assert route(model, settings) == expected
    for attempt in plan(model, settings):
        assert model.features <= spec_for(attempt.settings, model.features).features


def test_fixed_sizes_are_abandoned_only_if_the_method_breaks_down():
    # A grid on fixed sizes has no check, so hjb takes its own. Shooting keeps the user's.
    for model, steps in ((profile(2, MEAN_FIELD), None), (profile(6, NOISE), 20)):
        first, second, *_ = plan(model, automatic(model, time_steps=20))
        assert (first.settings.time_steps, second.when, second.settings.time_steps) == (20, When.BROKE_DOWN, steps)
    smooth = profile(1, NOISE, smooth=True)
    assert route(smooth, automatic(smooth, nodes=50)) == [("hjb", When.ALWAYS)]


def test_every_attempt_inherits_the_seed_and_the_accuracy():
    for model in (profile(1, NOISE, smooth=True), profile(2, MEAN_FIELD, GAME), profile(6, NOISE)):
        for attempt in plan(model, automatic(model, seed=7, accuracy=0.01)):
            assert (attempt.settings.seed, attempt.settings.accuracy) == (7, 0.01)


@pytest.mark.parametrize("method", ["hjb", "shooting", "emreg", "nnpg", "riccati"])
def test_a_named_method_runs_alone(method):
    assert route(profile(2, NOISE, MEAN_FIELD, GAME), Settings(method)) == [(method, When.ALWAYS)]


def test_the_loop_restarts_from_a_best_response_unless_its_start_was_chosen():
    model = profile(1, NOISE)
    expected = [("ipde", When.ALWAYS), ("hjb", When.STUCK), ("ipde", When.AFTER_PREVIOUS)]
    assert route(model, Settings("ipde", "grid")) == expected
    for chosen in ({"base": "none"}, {"scheme": "paper"}, {"iterations": 0}):
        assert route(model, Settings("ipde", "grid", **chosen)) == expected[:1]
    response, loop = plan(model, Settings("fipde", "grid", base="hjb"))
    assert (response.settings.method, loop.start, loop.keep) == ("hjb", Start.BEST, Keep.UNLESS_WORSE)


def test_parts_and_other_equilibria_are_sought_only_where_the_solver_is_free():
    many, game = profile(8, NOISE), profile(2, MEAN_FIELD, GAME)
    assert may_split(many, automatic(many)) and not may_split(many, automatic(many, particles=100))
    assert not may_split(many, Settings("shooting")) and not may_split(game, automatic(game))
    assert seeks_other_equilibria(game, Settings("hjb")) and not seeks_other_equilibria(game, Settings("emreg"))
    assert not seeks_other_equilibria(game, automatic(game, nodes=21))


def test_the_catalog_has_every_method_and_feature():
    assert {name for spec in SPECS for name in spec.names} == set(METHODS) - {"auto"}
    assert frozenset().union(*(spec.features for spec in SPECS)) == set(Feature)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (profile(2, Feature.CONSTRAINTS, by_paths=True), ["collocation", "hjb"]),
        (profile(2, Feature.CONSTRAINTS, NOISE, by_paths=True), ["hjb", "collocation"]),
        (profile(2, Feature.CONSTRAINTS, NOISE, by_paths=True, exact_end=True), ["collocation", "hjb"]),
        (profile(9, Feature.CONSTRAINTS, by_paths=True), ["collocation"]),
        (profile(1, Feature.JUMPS), ["hjb"]),
        (profile(2, Feature.INFINITE_HORIZON, exact=True), ["riccati", "hjb"]),
        (profile(9, Feature.INFINITE_HORIZON, exact=True), ["riccati"]),
        (profile(6, Feature.NONSMOOTH, by_paths=True, norms=True), ["collocation", "shooting"]),
    ],
)
def test_the_routes_of_constraints_the_long_run_and_jumps(model, expected):
    assert [method for method, _ in route(model, automatic(model))] == expected
