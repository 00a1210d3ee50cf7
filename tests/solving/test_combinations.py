"""Tiny models with every pair of features, and every setting against every method.

Each run must solve, or be refused by name. A new feature joins this table as an entry of FEATURES.
"""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from helpers import solved

import fipde_cli
from fipde_cli import interrupts
from fipde_cli.errors import InputError
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import METHODS, OPTIONS, flag
from fipde_cli.model.language.features import Feature
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies.features import AffineField, Features
from fipde_cli.policies.field import Policy
from fipde_cli.solving.measure import value_of
from fipde_cli.solving.solve import find_control
from fipde_cli.store.jobs import make_job

slow = pytest.mark.slow
HANG = 100  # seconds, which only a run that would never end can reach
TINY = {"time_steps": 8, "particles": 64, "nodes": 24}
BRIEF = {"iterations": 1, "adam_steps": 4, "refit_steps": 4}

# Each entry adds to the model's sections. Texts for one key are joined by a plus sign.
FEATURES = {
    "noise": {"x": {"noise": "0.4"}},
    "controlled noise": {"x": {"noise": "0.2 + 0.05*tanh(a)"}},
    "mean field": {"cost": {"running": "(sin(x) - mean(sin(x))/2)^2"}},
    "pair sum": {"cost": {"running": "0.2*pairwise(cos(x - other(x)))"}},
    "game": {"top": {"game": True}, "cost": {"running": "0.3*sin(x)*tanh(mean(sin(x)))"}},
    "l1": {"a": {"l1": 0.1}},
    "bounds": {"a": {"bounds": [-0.4, 0.4]}},
    "discount": {"top": {"discount": 0.3}},
    "periodic": {"x": {"periodic": True, "domain": ["-pi", "pi"]}},
    "many states": {
        "states": {"y": {"size": 3, "drift": "sin(x) - y"}},
        "initial": {"y": 0},
        "cost": {"terminal": "sum(y^2)/9"},
    },
    "walls": {"x": {"walls": [-1, 1.5]}},
    "obstacle": {"top": {"obstacle": "-0.9 < x < -0.6"}},
    "exit": {"top": {"exit": "x > 1.2"}},
    "density": {"cost": {"running": "0.05*density(x)"}},
    "jump in time": {"cost": {"running": "where(t < 0.3, 0.2*cos(x), 0)"}},
    "first guess": {"a": {"start": "0.1"}},
}
EXTENDED = {
    "state bounds": {"states": {"w": {"drift": "a", "bounds": [-1, 0.3]}}, "initial": {"w": 0}},
    "cap on the law": {"top": {"constraints": ["mean(a) <= 0.35"]}},
    "infinite horizon": {"top": {"horizon": "inf", "discount": 0.7}, "cost": {"running": "1 - cos(x - 0.8)"}},
    "price": {"top": {"prices": {"p": {"clears": "mean(a) + 0.2*p - 0.2*mean(cos(x))"}}}, "cost": {"running": "p*a"}},
    "stopping": {"cost": {"stop": "0.45 + 0.1*cos(x)"}},
    "regimes": {
        "states": {"z": {"values": [0, 1], "rates": [[0, 1], [2, 0]]}},
        "initial": {"z": 0},
        "cost": {"running": "0.2*z*cos(x)"},
    },
    "jumps": {"top": {"jumps": [{"rate": 1, "to": {"x": "x + uniform(-0.2, 0.1)"}}]}},
}
EXTENDED_PAIRS = [*product(EXTENDED, FEATURES), *combinations(EXTENDED, 2)]
EXTENDED_REFUSED = {
    (name, "many states"): "three continuous states" for name in ("infinite horizon", "regimes", "jumps")
}
EXTENDED_REFUSED["stopping", "many states"] = "more than 3 states"
EXTENDED_REFUSED["infinite horizon", "jump in time"] = "nothing may depend on t"
# Here only a share of the agents at one place should stop, which no feedback can express. See docs/limits.md.
PARTLY_STOPPING = {("stopping", "pair sum")}
ON_CELLS = {"walls", "obstacle", "exit", "density"}
REFUSED = {frozenset({"many states", name}): "holds up to 3 states" for name in ON_CELLS}
REFUSED[frozenset({"periodic", "walls"})] = "walls"
PAIRS = list(combinations(FEATURES, 2))

VALUES = {
    "adjoint": "network", "base": "riccati", "preset": "paper", "iterations": 0, "tolerance": 0.01,
    "max_iterations": 1, "accuracy": 0.1, "step_size": 0.3, "time_steps": 8, "particles": 64, "nodes": 20, "seed": 3,
    "scheme": "paper", "trainer": "linear", "candidate": "base", "depth": 2, "width": 3, "activation": "sigmoid",
    "adam_steps": 4, "refit_steps": 4, "batch": 8, "learning_rate": 0.02, "schedule": "steps", "terminal_weight": 1,
    "boundary_weight": 1, "weights_halve_after": 1,
}  # fmt: skip
MODELS = {
    "one agent": ("noise",),
    "game": ("noise", "game"),
    "cells": ("noise", "walls"),
    "many": ("noise", "many states"),
}


def model_with(*names):
    sections = {
        "top": {"horizon": 1},
        "x": {"drift": "a"},
        "a": {},
        "states": {},
        "initial": {"x": "uniform(-0.2, 0.4)"},
        "cost": {"running": "a^2/2", "terminal": "2 - 2*cos(x - 0.8)"},
    }
    for name in names:
        for section, entries in (FEATURES | EXTENDED)[name].items():
            for key, value in entries.items():
                known = sections[section].get(key)
                sections[section][key] = value if known is None or section == "top" else f"{known} + {value}"
    if sections["top"]["horizon"] == "inf":
        del sections["cost"]["terminal"]
    top, x, a, states = (sections.pop(key) for key in ("top", "x", "a", "states"))
    return top | sections | {"states": {"x": x, **states}, "controls": {"a": a}}


def test_the_tables_leave_nothing_out():
    found = [fipde_cli.load_model(model_with(name))._source.definition.features for name in FEATURES | EXTENDED]
    assert frozenset().union(*found) == set(Feature) and {*VALUES, "method"} == set(OPTIONS)


@slow
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_every_pair_of_features(pair):
    if cause := REFUSED.get(frozenset(pair)):
        with pytest.raises(InputError, match=cause):
            solved(model_with(*pair))
        return
    solution = solved(model_with(*pair), **TINY, time_limit=HANG)
    assert solution.status in ("converged", "completed") and not solution.summary["time_limit"], solution.warnings
    assert solution.value < cost_of_no_control(model_with(*pair), solution) or "game" in pair


@slow
@pytest.mark.parametrize("pair", EXTENDED_PAIRS, ids=" + ".join)
def test_every_extension_with_every_other_feature(pair):
    if cause := EXTENDED_REFUSED.get(pair):
        with pytest.raises(InputError, match=cause):
            solved(model_with(*pair))
        return
    # Without noise a stationary law is a single point, which has no density and clears a market only by chance.
    more = ["noise"] if pair in (("infinite horizon", "density"), ("infinite horizon", "price")) else []
    solution = solved(model_with(*pair, *more), time_steps=32, nodes=65, time_limit=HANG)
    assert not solution.summary["time_limit"]
    if pair in PARTLY_STOPPING:
        assert solution.status == "not_converged" and "do not converge" in solution.warnings[0]
    else:
        assert solution.status in ("converged", "completed"), solution.warnings


def cost_of_no_control(model, solution):
    problem = Problem(fipde_cli.load_model(model)._source.definition)
    policy = solution._run.policy
    box = replace(policy.box, periodic=np.zeros(problem.states, bool))
    zero = AffineField(Features.affine(box), np.array([0.0, 1.0]), np.zeros((2, 1, problem.states + 1)))
    found = value_of(problem, Policy(zero, policy.nonsmooth), TINY | {"seed": 0}, batches=4, particles=64)
    return found.value + problem.offset.total


@pytest.mark.parametrize("pair", [pair for pair in PAIRS[::30] if frozenset(pair) not in REFUSED], ids=" + ".join)
def test_some_pairs_converge_on_their_default_sizes(pair):
    solution = solved(model_with(*pair), time_limit=HANG)
    assert solution.status == "converged" and solution.summary["time_limit"] is None, solution.warnings
    assert solution.checked_by in ("exact", "second method", "refinement")


@slow
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("feature", FEATURES)
def test_every_feature_against_every_method(feature, method):
    if method == "collocation" and feature in ("exit", "pair sum"):
        refusal = "cannot take" if feature == "pair sum" else None
    elif feature in ON_CELLS and method != "hjb":
        refusal = f"cannot take (an? )?{feature}"
    elif feature == "many states" and method in ("hjb", "emreg"):
        refusal = "cannot take more than 3 states"
    elif (feature, method) == ("periodic", "riccati"):
        refusal = "cannot take a periodic state"
    else:
        refusal = None
    if refusal is None:
        job = make_job(fipde_cli.load_model(model_with(feature))._source, {"method": method, **TINY, **BRIEF})
        assert gives_a_control(job)
        return
    with pytest.raises(InputError, match=refusal):
        solved(model_with(feature), method=method)


def gives_a_control(job):
    """The method runs without the check and the valuation, which are the same for all and take most of the time."""
    with interrupts.deadline(interrupts.clock() + HANG, lambda: pytest.fail("It does not end.")):
        outcome = find_control(job, Problem(job.model), Observer())
    states = np.zeros((len(job.model.states), 1))
    return outcome if outcome.policy and np.isfinite(outcome.policy(0.5, states)).all() else None


def job_or_refusal(model, options):
    """A refusal must name the setting or the method."""
    try:
        return make_job(fipde_cli.load_model(model)._source, options)
    except InputError as error:
        assert any(word in str(error) for word in (*map(flag, options), options["method"], "paper's loop")), error
    return None


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", MODELS)
def test_a_setting_that_is_not_read_changes_nothing(kind, method):
    model = model_with(*MODELS[kind])
    plain = job_or_refusal(model, {"method": method})
    for name, value in VALUES.items():
        job = job_or_refusal(model, {"method": method, name: value})
        if job and job.warnings:
            assert job.warnings[0].startswith(f"{flag(name)} has no effect") and job.settings == plain.settings
        elif job:
            assert name in job.spec.reads and getattr(job.settings, name) == value


@slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", MODELS)
def test_every_setting_against_every_method(kind, method):
    model = model_with(*MODELS[kind])
    for name, value in VALUES.items():
        options = {"method": method, name: value}
        job = job_or_refusal(model, options)
        if job is None or job.warnings:
            continue
        # Other settings that the method reads keep the work small, where they do not overrule this one.
        stops = name in ("tolerance", "accuracy", "max_iterations")
        small = TINY if job.settings.automatic else TINY | ({"adam_steps": 4, "max_iterations": 2} if stops else BRIEF)
        small = {key: size for key, size in small.items() if key in job.spec.reads}
        outcome = gives_a_control(job_or_refusal(model, small | options))
        assert outcome, name
        if name == "iterations":
            assert len(outcome.history) == value + 1
        if name == "tolerance" and outcome.ended_well:
            assert outcome.history[-1].residual <= value
        if name == "nodes" and outcome.used[name] != value:
            assert any(flag(name) in text for text in outcome.warnings), outcome.used


@pytest.mark.parametrize("method", [name for name in METHODS if name != "riccati"])
@pytest.mark.parametrize("kind", ["game", pytest.param("one agent", marks=slow), "cells"])
def test_iterations_mean_the_same_to_every_method(kind, method):
    options = {"method": method, "iterations": 3, "nodes": 32, "time_steps": 16, "particles": 64}
    options |= {"adam_steps": 2} if method in ("shooting", "nnpg") else {}
    if kind == "cells" and method not in ("auto", "hjb"):
        assert job_or_refusal(model_with(*MODELS[kind]), options) is None
        return
    solution = solved(model_with(*MODELS[kind]), **options)
    assert (solution.status, solution.iterations) == ("completed", 3)
    assert solution.summary["settings"].get("nodes") == (None if method in ("shooting", "nnpg", "collocation") else 32)
