"""Fields and policies as flat dictionaries of plain arrays, which is how they are stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.nonsmooth import Nonsmooth
from fipde_cli.policies.box import Box
from fipde_cli.policies.features import AffineField, FeatureField
from fipde_cli.policies.field import CorrectedField, Field, Policy
from fipde_cli.policies.lattice import CellField, GridField
from fipde_cli.policies.perceptron import PerceptronField

_KINDS: dict[str, Any] = {
    kind.kind: kind for kind in (GridField, CellField, FeatureField, AffineField, PerceptronField)
}


def nest(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


def pack_field(field: Field) -> dict[str, Array]:
    arrays = {"kind": np.array(field.kind), "box": field.box.to_array(), **field.to_arrays()}
    if isinstance(field, CorrectedField):
        arrays |= nest("base", pack_field(field.base)) | nest("correction", pack_field(field.correction))
    return arrays


def unpack_field(arrays: dict[str, Array]) -> Field:
    if str(arrays["kind"]) == CorrectedField.kind:
        return CorrectedField(unpack_field(part("base", arrays)), unpack_field(part("correction", arrays)))
    return _KINDS[str(arrays["kind"])].from_arrays(Box.from_array(arrays["box"]), arrays)


def pack_policy(policy: Policy) -> dict[str, Array]:
    thresholds = {} if policy.thresholds is None else {"thresholds": policy.thresholds}
    return pack_field(policy.field) | nest("nonsmooth", policy.nonsmooth.to_arrays()) | thresholds


def unpack_policy(arrays: dict[str, Array]) -> Policy:
    return Policy(unpack_field(arrays), Nonsmooth.from_arrays(part("nonsmooth", arrays)), arrays.get("thresholds"))
