"""Fields and policies as flat dictionaries of plain arrays, which is how they are stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.nonsmooth import Nonsmooth
from fipde_cli.policies.box import Box
from fipde_cli.policies.features import AffineField, FeatureField
from fipde_cli.policies.field import CorrectedField, Field, Policy
from fipde_cli.policies.joined import JoinedField
from fipde_cli.policies.lattice import CellField, GridField
from fipde_cli.policies.on_generator import GeneratorField
from fipde_cli.policies.paths import PathsField
from fipde_cli.policies.perceptron import PerceptronField
from fipde_cli.policies.regimes import RegimeField
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.policies.tracker import TrackerField

_KINDS: dict[str, Any] = {
    kind.kind: kind
    for kind in (
        GridField,
        CellField,
        FeatureField,
        AffineField,
        PerceptronField,
        StretchedField,
        TrackerField,
        GeneratorField,
        PathsField,
        RegimeField,
    )
}


def nest(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


def pack_field(field: Field) -> dict[str, Array]:
    arrays = {"kind": np.array(field.kind), "box": field.box.to_array(), **field.to_arrays()}
    if isinstance(field, CorrectedField):
        arrays |= nest("base", pack_field(field.base)) | nest("correction", pack_field(field.correction))
    for index, policy in enumerate(field.policies if isinstance(field, JoinedField) else ()):
        arrays |= nest(f"part{index}", pack_policy(policy))
    return arrays


def unpack_field(arrays: dict[str, Array]) -> Field:
    if str(arrays["kind"]) == CorrectedField.kind:
        return CorrectedField(unpack_field(part("base", arrays)), unpack_field(part("correction", arrays)))
    if str(arrays["kind"]) == JoinedField.kind:
        policies = [unpack_policy(part(f"part{index}", arrays)) for index in range(arrays["uses"].max() + 1)]
        return JoinedField(policies, arrays["uses"], arrays["states"], arrays["controls"])
    return _KINDS[str(arrays["kind"])].from_arrays(Box.from_array(arrays["box"]), arrays)


def pack_policy(policy: Policy) -> dict[str, Array]:
    extras: dict[str, Any] = {
        "thresholds": policy.thresholds,
        "hedge": policy.variate_coefficients,
        "trusted": policy.trusted and policy.trusted.to_array(),
        "cost_to_go": policy.cost_to_go and policy.cost_to_go.values,
    }
    present = {name: array for name, array in extras.items() if array is not None}
    return pack_field(policy.field) | nest("nonsmooth", policy.nonsmooth.to_arrays()) | present


def unpack_policy(arrays: dict[str, Array]) -> Policy:
    field, nonsmooth = unpack_field(arrays), Nonsmooth.from_arrays(part("nonsmooth", arrays))
    trusted = Box.from_array(arrays["trusted"]) if "trusted" in arrays else None
    values = arrays.get("cost_to_go")
    cost_to_go = None if values is None else _cost_to_go(field.box, arrays, values)
    return Policy(field, nonsmooth, arrays.get("thresholds"), trusted, cost_to_go, arrays.get("hedge"))


def _cost_to_go(box: Box, arrays: dict[str, Array], values: Array) -> StretchedField:
    """It shares the control's grid, but not the second copy of a time at which the control jumps.

    On cells such a time lies between the value's own, so it has neither copy.
    """
    times = arrays["times"]
    last = np.diff(times, append=np.inf) > 0
    choices = np.ones(len(times), bool), last, last & (np.diff(times, prepend=-np.inf) > 0)
    rows = next((rows for rows in choices if rows.sum() == len(values)), choices[0])
    return StretchedField.from_arrays(box, {"times": times[rows], "axes": arrays["axes"][rows], "values": values})
