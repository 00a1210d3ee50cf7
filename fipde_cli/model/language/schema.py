"""A JSON Schema for model files, by which editors complete and check them."""

from collections.abc import Mapping
from typing import Any

from fipde_cli.model.reading.form import DATE_ORDERS, UNITS

Schema = dict[str, Any]


def _of(kind: str, description: str = "") -> Schema:
    return {"$ref": f"#/definitions/{kind}"} | ({"description": description} if description else {})


def _table(properties: Mapping[str, Schema], *required: str) -> Schema:
    shape = {"type": ["object", "null"], "properties": dict(properties), "additionalProperties": False}
    return shape | ({"type": "object", "required": list(required)} if required else {})


def _named(description: str, each: Schema) -> Schema:
    return {"description": description, "type": ["object", "null"], "additionalProperties": each}


def _either(*choices: Schema) -> Schema:
    return {"anyOf": list(choices)}


def _one_or_many(each: Schema) -> Schema:
    return _either(each, {"type": "array", "items": each})


def _text(description: str) -> Schema:
    return {"description": description, "type": ["string", "number", "null"]}


def _flag(description: str) -> Schema:
    return {"description": description, "type": ["boolean", "string"]}


def schema(settings: Mapping[str, Schema]) -> Schema:
    """`settings` are the keys of the `solver` section."""
    size, file = (
        _of("expression", "The number of components."),
        _text("A CSV file or a workbook, relative to this one."),
    )
    state = {
        "drift": _of("expressions", "The rate of change."),
        "noise": _either(_of("expressions"), _named("Brownian motions by name, or `matrix`.", _of("expressions"))),
        "size": size,
        "domain": _of("ranges", "Where the control must be right."),
        "walls": _of("ranges", "Where the state reflects."),
        "bounds": _of("ranges", "Where the control must keep the state."),
        "values": _of("expressions", "The numbers or labels that a discrete state takes."),
        "integers": _of("ranges", "The least and the greatest whole number that a discrete state takes."),
        "rates": _of("expressions", "The rates of switching, with a row for each present value."),
        "periodic": _flag("Whether the domain's ends are joined."),
    }
    control = {
        "size": size,
        "bounds": _of("ranges", "The allowed values."),
        "l1": _of("expressions", "The cost of each unit of its absolute value."),
        "l2": _of("expression", "The cost of each unit of its length."),
        "ball": _of("expression", "Its greatest length."),
        "simplex": _flag("Whether its components are shares that sum to 1."),
        "entropy": _of("expression", "The weight of sum(a*log(a)), on the simplex."),
        "start": _of("expressions", "A first guess, in time and state."),
    }
    limits = {"min": _of("expression"), "max": _of("expression"), "help": _text("What it means.")}
    written = {
        "file": file,
        "decimal": {"description": "The file's decimal mark.", "enum": [",", "."]},
        "sheet": _text("The sheet of a workbook."),
    }
    header = {"header": _flag("Whether a first row of numbers labels the columns.")}
    missing = {"missing": {"description": "Leave out the rows with no value.", "enum": ["skip"]}}
    parameter = _either(_of("expressions"), _table({"default": _of("expressions")} | written | header | limits))
    unit = {
        "description": "The model's unit of time, for timestamps.",
        "enum": [u + s for u in UNITS for s in ("", "s")],
    }
    series = (
        written
        | header
        | missing
        | {
            "column": _text("The column of values."),
            "time": _one_or_many(_text("The column of times, or those of the date and the hour.")),
            "unit": unit,
            "zone": _text("The zone of local times, such as Europe/Berlin."),
            "dates": {"description": "The order of day, month and year.", "enum": list(DATE_ORDERS)},
            "steps": _flag("Hold each value."),
            "sort": _flag("Whether the rows may come in any order."),
        }
    )
    amounts = _table(
        {
            "running": _of("expressions", "Per unit of time."),
            "terminal": _of("expressions", "At the horizon."),
            "exit": _of("expressions", "On leaving."),
            "stop": _of("expressions", "On choosing to stop."),
        }
    )
    shares = _named("The share of each value of a discrete state.", _of("expression"))
    start = _named(
        "For each state, a number or a law such as normal(0, 1).", _either(_of("expressions"), _one_or_many(shares))
    )
    jump = {
        "rate": _of("expression", "The mean number of jumps per unit of time."),
        "to": _named("The new value of each state that jumps. It may hold one draw.", _of("expressions")),
        "cost": _of("expression", "What each jump costs."),
        "reward": _of("expression", "What each jump gains."),
    }
    price = {"clears": _of("expression", "What the price makes zero."), "start": _of("expression", "A first guess.")}
    start["properties"] = {"weight": _of("expression", "This part's share."), "file": _one_or_many(file)}
    block = _table({**settings, "when": _text("A condition on the parameters."), "for": settings["method"]})
    sections = {
        "name": _text("By default the file's name."),
        "description": _text("One line."),
        "horizon": _of("expression", "The final time, or inf."),
        "parameters": _named("Numbers, vectors and matrices, each with a flag of its own.", parameter),
        "data": _named("Functions from tables, used as name(t).", _either(file, _table(series, "file"))),
        "definitions": _named("Names for expressions.", _of("expressions")),
        "states": _named("The dynamics.", _table(state)),
        "controls": _named("What is chosen.", _table(control)),
        "initial": _either(_one_or_many(start), {"const": "stationary"}),
        "jumps": _one_or_many(_table(jump, "rate", "to")),
        "constraints": _of("expressions", "Conditions that hold at all times."),
        "final": _of("expressions", "Conditions that hold at the horizon."),
        "prices": _named("Unknowns that agents take as given, and that clear markets.", _table(price, "clears")),
        "cost": amounts | {"description": "What is minimised."},
        "reward": amounts | {"description": "What is maximised, in place of a cost."},
        "discount": _of("expression", "The rate at which later costs count less."),
        "game": _flag("Find the Nash equilibrium, and not the planner's optimum."),
        "obstacle": _of("expressions", "A condition. Agents are reflected where it holds."),
        "exit": _of("expressions", "A condition. An agent leaves when it first holds."),
        "solver": _table(settings),
        "presets": _named("Named groups of settings, for --preset.", _one_or_many(block)),
    }
    pair = {"type": "array", "items": _of("expression"), "minItems": 2, "maxItems": 2}
    definitions = {
        "expression": {"type": ["string", "number", "null"]},
        "expressions": _either(_of("expression"), {"type": "array", "items": _of("expressions"), "minItems": 1}),
        "ranges": _one_or_many(pair),
    }
    return (
        {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A fipde model"}
        | _table(sections, "horizon", "states", "initial")
        | {"oneOf": [{"required": ["cost"]}, {"required": ["reward"]}], "definitions": definitions}
    )
