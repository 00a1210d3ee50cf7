"""From the options that a user gave to the settings that a method runs with."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.iteration.settings import NAMED_BASES, OPTIONS, PROXIMAL_METHODS, Settings, flag, read_options
from fipde_cli.iteration.spec import MethodSpec
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import GRID_STATES, Feature
from fipde_cli.model.language.source import Source
from fipde_cli.solvers.catalog import refusal, spec_for
from fipde_cli.solving.plan import first_method
from fipde_cli.solving.presets import read_preset, read_section

_ADAM_ONLY = ("depth", "activation", "adam_steps", "refit_steps", "batch", "learning_rate", "schedule")
# Without a method, any of these selects the paper's loop, provided that the loop reads it.
_SELECT_THE_LOOP = {"adjoint", "base", "iterations", "tolerance", "max_iterations", "step_size", "scheme"} | {
    name for name, option in OPTIONS.items() if option.network
}


@dataclass(frozen=True)
class Resolved:
    settings: Settings
    as_given: Settings  # with the settings that are not read, which releases up to 1.1 counted in a job's hash
    warnings: tuple[str, ...]


def resolve(source: Source, options: Mapping[str, Any]) -> Resolved:
    """Merge the model's `solver` section, the preset and the options, each of which overrides the one before.

    A setting that the method does not read is dropped, and the rest is resolved as if it had never been given.
    """
    given, stated = read_options(options), read_section(source, source.sections.get("solver"))
    if "iterations" in given and "accuracy" in given:
        raise InputError("--iterations fixes the work and --accuracy lets it grow. Give one of them.")
    if stated.get("base", "none") not in NAMED_BASES:
        stated["base"] = os.path.join(os.path.dirname(source.root.file), stated["base"])
    features, dropped = source.definition.features, dict[str, Any]()
    settings = as_given = _merged(source, stated, given)
    while unread := _unread(spec_for(settings, features), stated | given):
        dropped |= unread
        stated, given = ({name: values[name] for name in values if name not in unread} for values in (stated, given))
        settings = _merged(source, stated, given)
    label = spec_for(settings, features).label or f"the method {settings.method}"
    label = "the default method on this model" if settings.automatic else label
    # "none" asks for nothing, and nothing is what it gets.
    warnings = (f"{flag(name)} has no effect with {label}." for name, value in dropped.items() if value != "none")
    return Resolved(settings, as_given, tuple(warnings))


def _unread(spec: MethodSpec, values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in values.items()
        if name not in spec.reads or (name == "base" and value in spec.ignored_bases)
    }


def _merged(source: Source, stated: dict[str, Any], given: dict[str, Any]) -> Settings:
    features, values = source.definition.features, stated | given
    named = values.get("method", "auto")
    method = "fipde" if named == "auto" else named
    wants_network = Feature.MANY_STATES in features or bool(values.keys() & {"trainer", *_ADAM_ONLY})
    adjoint = values.get("adjoint", "network" if wants_network and method != "emreg" else "grid")
    values = stated | read_preset(source, values.get("preset"), method, adjoint) | given
    if given.keys() & {"tolerance", "accuracy"} and "iterations" not in given:
        values.pop("iterations", None)
    if "iterations" in values:
        values.pop("accuracy", None)
    automatic = named == "auto" and not values.keys() & _SELECT_THE_LOOP
    beyond_the_loop = source.definition.needs_cells | source.definition.extended
    # The loop is no option there, so its stopping rules go to whichever method the default picks.
    automatic |= named == "auto" and bool(source.definition.extended)
    if automatic or (named == "auto" and beyond_the_loop):
        method = first_method(features)
    if beyond_the_loop and method not in PROXIMAL_METHODS and values.keys() & {"adjoint", "scheme", "trainer"}:
        raise refusal("The paper's loop", beyond_the_loop, features)
    values |= {"method": method, "automatic": automatic}
    if method in PROXIMAL_METHODS:
        values["adjoint"] = adjoint
        if adjoint == "network":
            values.setdefault("trainer", "adam" if values.keys() & _ADAM_ONLY else "linear")
    if values.get("base", "none") not in NAMED_BASES:
        values["base"] = os.path.abspath(values["base"])
    settings = Settings(**values)
    _refuse_conflicts(settings, source.definition)
    return settings


def _refuse_conflicts(settings: Settings, model: Definition) -> None:
    """Refuse what the user clearly wants and cannot have, where a warning would be too little."""
    spec = spec_for(settings, model.features)
    if lacking := spec.lacking(model):
        what = "Beyond three continuous states, fipde" if settings.automatic else f"The method {settings.method}"
        raise InputError(f"{what} cannot take {lacking}.")
    if settings.base == "hjb" and Feature.MANY_STATES in model.features:
        raise InputError(
            f"--base hjb needs a grid, which holds up to {GRID_STATES} states; this model has {len(model.states)}."
        )
    if settings.accuracy and (settings.method in ("emreg", "nnpg") or settings.paper or settings.trainer == "adam"):
        raise InputError(
            "--accuracy works with fipde, ipde, hjb, shooting and collocation, "
            "and not with the paper's scheme or the adam trainer."
        )
    if settings.base not in (None, "none") and "base" not in spec.reads:
        raise InputError(f"The method {settings.method} cannot start from --base. Use fipde, ipde, hjb or emreg.")
