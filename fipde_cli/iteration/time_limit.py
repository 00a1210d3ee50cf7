"""The division of a time limit between the search for a control, its check, and its valuation."""

import math
from contextlib import AbstractContextManager

from fipde_cli import interrupts

# The search leaves this share of the limit to the check, but no more than a check is ever likely to need.
_RESERVE, _LONGEST_RESERVE = 0.2, 60.0
# A control without a value is of little use, so the valuation and the statistics may overrun the limit by this many
# reserves. The reserve of a very short limit counts as this many seconds.
_VALUATION_OVERRUN, _STATISTICS_OVERRUN, _SHORTEST_OVERRUN = 0.5, 0.9, 2.0


class TimeLimit:
    """A number of seconds from now. `reached` tells whether any work was cut short by it."""

    def __init__(self, seconds: float | None = None, whole: "TimeLimit | None" = None) -> None:
        self.seconds, self.reached, self._whole = seconds, False, whole
        length = math.inf if seconds is None else seconds
        self._end, self._reserve = interrupts.clock() + length, min(_RESERVE * length, _LONGEST_RESERVE)
        self._overrun = self._reserve if whole else max(self._reserve, _SHORTEST_OVERRUN)

    @property
    def remaining(self) -> float:
        return max(self._end - interrupts.clock(), 0.0)

    def share(self, among: float) -> "TimeLimit":
        """Return the limit for the first of so many pieces of work, which share the remaining time equally."""
        if self.seconds is None:
            return TimeLimit()
        return TimeLimit(self.remaining / among, self)

    def searching(self) -> AbstractContextManager[None]:
        return self._until(-self._reserve)

    def checking(self) -> AbstractContextManager[None]:
        return self._until(0.0)

    def valuing(self) -> AbstractContextManager[None]:
        return self._until(_VALUATION_OVERRUN * self._overrun)

    def describing(self) -> AbstractContextManager[None]:
        return self._until(_STATISTICS_OVERRUN * self._overrun)

    def _until(self, after_end: float) -> AbstractContextManager[None]:
        return interrupts.deadline(self._end + after_end, self._reach)

    def _reach(self) -> None:
        self.reached = True
        if self._whole is not None:
            self._whole._reach()
