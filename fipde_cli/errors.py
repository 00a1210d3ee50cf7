"""The errors that fipde reports to its users."""

import difflib
from collections.abc import Iterable

UNBOUNDED_ADVICE = "Try a larger cost on the control, or bounds on it."


# The least likeness for a hint in a model file. A name that is less alike is probably no typo, so a hint would mislead.
SLIP = 0.75


class InputError(ValueError):
    """A model, setting or file that cannot be used. The message names the cause."""


class NumericalError(ArithmeticError):
    """A computation that left the finite numbers. The message says where, and what to try."""


class IllPosed(Exception):
    """A problem that has no solution, whatever the method. The message says how that shows."""


class Unbounded(IllPosed):
    """A problem whose cost has no minimum."""

    def __init__(self, message: str, advise: bool = False) -> None:
        super().__init__(f"{message} {UNBOUNDED_ADVICE}" if advise else message)


class LocatedInputError(InputError):
    """An error that already names its place."""


def suggest(name: str, choices: Iterable[str], likeness: float = 0.5) -> str:
    """A sentence that offers the nearest valid name, or lists the valid names."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold()[:80], by_folded, n=1, cutoff=likeness)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    if not by_folded:
        return "There are none to choose from."
    names = list(by_folded.values())
    return f"Choose from: {', '.join(names[:30])}{', ...' if names[30:] else ''}."


def quoted(text: str) -> str:
    """A user's text, short and printable enough to stand in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
