"""The features that a model may have. A method lists those that it supports, and refuses any other by name."""

from collections.abc import Iterable
from enum import Enum

GRID_STATES = 3  # A tensor grid in more states does not fit in memory.
VIOLATION_TOLERANCE = 5e-3  # A constraint holds if its worst breach is below this share of its range.


class Feature(Enum):
    """Each value is the phrase that names the feature in a message."""

    NOISE = "noise"
    MEAN_FIELD = "a mean field"
    GAME = "a game"
    NONSMOOTH = "a nonsmooth cost or bounds on a control"
    PERIODIC = "a periodic state"
    MANY_STATES = f"more than {GRID_STATES} states"
    WALLS = "walls"
    OBSTACLE = "an obstacle"
    EXIT = "an exit"
    DENSITY = "a density"
    CONSTRAINTS = "constraints"
    LAW_CONSTRAINTS = "a constraint on the law"
    INFINITE_HORIZON = "an infinite horizon"
    PRICES = "prices"
    STOPPING = "stopping"
    DISCRETE_STATES = "a discrete state"
    JUMPS = "jumps"


# Interacting particles can represent a model with these features.
ON_PARTICLES = frozenset({Feature.NOISE, Feature.MEAN_FIELD, Feature.GAME, Feature.NONSMOOTH, Feature.PERIODIC})
# Riccati equations and the split into independent parts hold only for these. A new feature is thus excluded by default.
IN_RICCATI = frozenset({Feature.NOISE, Feature.MEAN_FIELD, Feature.GAME, Feature.MANY_STATES})
IN_PARTS = ON_PARTICLES | {Feature.MANY_STATES}
# These need the law as masses on a grid of cells.
ONLY_ON_CELLS = frozenset({Feature.WALLS, Feature.OBSTACLE, Feature.EXIT, Feature.DENSITY})
# These extend the problem beyond an unconstrained diffusion on a finite horizon.
EXTENSIONS = frozenset({
    Feature.CONSTRAINTS, Feature.LAW_CONSTRAINTS, Feature.INFINITE_HORIZON, Feature.PRICES, Feature.STOPPING,
    Feature.DISCRETE_STATES, Feature.JUMPS,
})  # fmt: skip


def phrase(features: Iterable[Feature]) -> str:
    """Name the features in a fixed order, as in "walls and an exit"."""
    present = set(features)
    return " and ".join(feature.value for feature in Feature if feature in present)
