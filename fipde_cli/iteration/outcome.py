"""What a method returns. It holds facts alone: `solving.status` turns them into a status."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fipde_cli.iteration.certificate import Certificate
from fipde_cli.iteration.progress import Row

if TYPE_CHECKING:
    from fipde_cli.montecarlo.valuation import Valuation
    from fipde_cli.policies.field import Field, Policy


@dataclass
class Outcome:
    policy: "Policy | None" = None
    adjoint: "Field | None" = None
    history: list[Row] = field(default_factory=list)
    method: str = ""  # that produced the control
    # The sizes that the solver ended with. The check and the valuation read "time_steps", and on cells "nodes" too.
    used: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    failure: str | None = None  # why there is no control, or why it is not what the user asked for
    unmet_rule: str | None = None  # why the method's own stopping rule was not met. A passed check may overrule it.
    fixed_work: bool = False  # whether a number of iterations ended the work, and not a stopping rule
    cycling: bool = False  # whether a fixed-point iteration failed to converge
    out_of_time: bool = False  # whether the time limit ended the iterations

    certificate: Certificate | None = None
    control_error: float | None = None
    pde_residual: float | None = None
    valuation: "Valuation | None" = None  # if the method values its own control
    starts: dict[str, int] | None = None  # how many first controls of each origin were tried
    reference: float | None = None  # the exact value, if the method is exact
    multipliers: list[float] = field(default_factory=list)  # of the constraints on the law at the horizon
    refinements: tuple[int, ...] = ()  # the iterations from which the loop went on with finer sizes
    parts: int = 1  # that are independent, and were solved one at a time

    @property
    def passed(self) -> bool:
        """Whether there is a control, and its check passed."""
        return self.policy is not None and self.certificate is not None and self.certificate.passed

    @property
    def ended_well(self) -> bool:
        """Whether the method itself found nothing wrong, whatever a check may say."""
        return self.policy is not None and self.failure is None and self.unmet_rule is None
