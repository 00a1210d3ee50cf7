"""All that solving a job produces."""

from dataclasses import dataclass, field

from fipde_cli.arrays import Array
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.solving.status import Verdict


@dataclass(frozen=True)
class Result:
    outcome: Outcome
    verdict: Verdict
    reference: float | None = None  # the exact value
    statistics: dict[str, Array] = field(default_factory=dict)  # the columns of a table over time
    particles: dict[str, Array] = field(default_factory=dict)  # a few, at a few times, with and without control
    memory_wanted: float | None = None  # in bytes, by a refinement that did not get it
    time_limit: float | None = None  # if it cut the work short
    seconds: float = 0.0
