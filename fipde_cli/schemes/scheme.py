"""What a fixed-point iteration asks of a discretisation of the coupled HJB and Fokker-Planck equations."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

from fipde_cli.arrays import Array
from fipde_cli.policies.field import Feedback


class LawFlow(Protocol):
    """The law over time under one control, in the scheme's own form."""

    @property
    def cost(self) -> float: ...

    @property
    def controls(self) -> Array:
        """The control on the grid, as (time, control, node)."""


AnyFlow = TypeVar("AnyFlow", bound=LawFlow)


@dataclass(frozen=True)
class BestResponse:
    """One agent's optimal control and value function on the grid, given the flow of laws."""

    controls: Array
    values: Array
    # What the flow's own control loses against it. For the planner this is the Frank-Wolfe gap.
    exploitability: float


@dataclass(frozen=True)
class Residual:
    """The best response less the control, at sample points and in units of each control's size."""

    samples: Array
    weights: Array | float = 1.0


class Scheme(Protocol[AnyFlow]):
    """The two equations on one grid. An equilibrium is a fixed point of `best_response(forward(controls))`."""

    def start(self, feedback: Feedback) -> AnyFlow:
        """Solve the Fokker-Planck equation under any feedback."""

    def forward(self, controls: Array) -> AnyFlow:
        """Solve the Fokker-Planck equation under a control on the grid."""

    def best_response(self, flow: AnyFlow) -> BestResponse:
        """Solve one agent's HJB equation backward, with the law frozen at this flow."""

    def residual(self, flow: AnyFlow, response: BestResponse) -> Residual:
        """Compare the response with the flow's own control, at points that are the same in every call."""
