"""Messages about a model with a reward. Every solver minimises a cost, and words its findings so."""

import re

_OPPOSITES = {
    r"unbounded below": "unbounded above",
    r"above the best": "below the best",
    r"lower the cost": "raise the reward",
    r"cost falls(.*?)(no minimum)?(?=[.]|$)": lambda found: f"reward rises{found[1]}{'no maximum' if found[2] else ''}",
    r"cost has fallen": "reward has risen",
    r"keeps falling": "keeps rising",
    r"cost is concave": "reward is convex",
    r"cost above that": "reward below that",
    r"cost is infinite": "reward is minus infinity",
    r"least cost": "greatest reward",
}
# A cost of the control is a cost in either kind of model, and so is what the user's own quoted text says.
_COST = re.compile(r"`[^`]*`|'[^' ]*'|at no cost|cost on the control|(?<![\w/.-])(cost)\b(?![/.]\w)")


def in_terms_of_reward(message: str) -> str:
    for pattern, opposite in _OPPOSITES.items():
        message = re.sub(pattern, opposite, message)  # type: ignore[call-overload]
    return _COST.sub(lambda found: "reward" if found[1] else found[0], message)
