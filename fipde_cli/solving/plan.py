"""Which methods are tried on a model, and in which order. It is a pure function, which `attempts` carries out."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from fipde_cli.iteration.settings import PROXIMAL_METHODS, Settings
from fipde_cli.model.language.features import EXTENSIONS, ONLY_ON_CELLS, Feature
from fipde_cli.solvers.catalog import spec_for
from fipde_cli.solvers.riccati.spec import LONG_RUN

_BRIEF = 40  # Where FIPDE suits a problem, it converges in fewer iterations. Elsewhere another method takes over.
# An iteration divides the residual by about three. From the exact control, one that needs more has a wrong gradient.
_FROM_THE_OPTIMUM = 8
# The least-squares problems of the network's features grow with the cube of the states. Without its tanh units the
# network reaches further.
_MOST_STATES_FOR_FEATURES, _MOST_STATES_WITHOUT_UNITS = 32, 128


@dataclass(frozen=True)
class Profile:
    """All that a plan needs to know of a model."""

    features: frozenset[Feature]
    states: int
    exact: bool = False  # whether the Riccati equations solve it
    continuous: bool = False  # whether no coefficient is discontinuous in a state or a control
    smooth: bool = False  # whether it has no discontinuities, a quadratic cost of control, and noise in every state
    by_paths: bool = False  # whether collocation can take it
    exact_end: bool = False  # whether each agent must end at a given place, which makes the value function singular
    must_exit: bool = False  # whether it has an exit, and neither a horizon nor a discount makes staying an option
    linear: bool = False  # whether the Hamiltonian is linear in every control
    norms: bool = False  # whether a control has an l1 or an l2 cost


class When(Enum):
    """The condition for an attempt, on the best outcome so far."""

    ALWAYS = auto()
    FEATURES_FIT = auto()  # One solve of the adjoint equation shows that the network's features fit it.
    FAILED = auto()  # Its check did not pass.
    BROKE_DOWN = auto()  # Its check did not pass, and the method itself reported a failure.
    UNSURE = auto()  # There is none yet, or it did not pass by a wide margin with an accurate control.
    PASSED_BUT_ROUGH = auto()  # It passed, but the control's error is large for a network.
    ROUGH_ON_A_GRID = auto()  # Its gap is below its scale, but it did not pass or its error is large for a grid.
    NEARLY = auto()  # It is the first attempt's, and its gap is only a few times too large. Finer sizes are tried.
    STUCK = auto()  # The first attempt did not pass, and never left its first guess.
    AFTER_PREVIOUS = auto()  # The previous attempt was made, and gave a control.


class Start(Enum):
    GIVEN = auto()  # --base, the model's `start`, or for a network the linear-quadratic fit
    NOTHING = auto()
    BEST = auto()  # the best control so far, which may be one that a check found
    OTHER_EQUILIBRIUM = auto()


class Keep(Enum):
    """How to choose between the best outcome so far and an attempt's own. `choice` has the rules."""

    SMALLER_GAP = auto()
    CHEAPER = auto()
    IF_USABLE = auto()
    IF_PASSED = auto()
    IF_PASSED_AND_NO_WORSE = auto()
    BY_OWN_VALUES = auto()
    IF_MORE_ACCURATE = auto()
    UNLESS_WORSE = auto()


@dataclass(frozen=True)
class Attempt:
    settings: Settings
    when: When = When.ALWAYS
    start: Start = Start.GIVEN
    keep: Keep = Keep.SMALLER_GAP


def first_method(features: frozenset[Feature]) -> str:
    """Return the method that `auto` stands for until a model is compiled."""
    if features & EXTENSIONS and Feature.MANY_STATES in features:
        return "riccati" if features <= LONG_RUN.features else "collocation"
    if features & (ONLY_ON_CELLS | EXTENSIONS) or not features & {Feature.MEAN_FIELD, Feature.MANY_STATES}:
        return "hjb"
    return "fipde"


def plan(profile: Profile, s: Settings) -> list[Attempt]:
    """Return the attempts in order. One with the settings and the start of an attempt that was made is skipped."""
    attempts = _automatic(profile, s) if s.automatic else _named(profile, s)
    if s.automatic and profile.exact and not (s.fixes_work or profile.features & {*EXTENSIONS, Feature.GAME}):
        # A grid's second method is quick, but shooting is not worth its time where the exact control is known.
        place = 1 if Feature.MANY_STATES in profile.features else len(attempts)
        attempts.insert(place, Attempt(_by_riccati(s), When.FAILED, Start.NOTHING, Keep.IF_PASSED))
    if s.automatic and seeks_other_equilibria(profile, s):
        settings = s if Feature.MANY_STATES in profile.features else on_own_sizes("hjb", s)
        attempts.append(Attempt(settings, When.FAILED, Start.OTHER_EQUILIBRIUM, Keep.IF_PASSED))
    return attempts


def seeks_other_equilibria(profile: Profile, s: Settings) -> bool:
    """On cells the solver does this itself, and a linear-quadratic game has at most one equilibrium."""
    if Feature.GAME not in profile.features or profile.exact or profile.features & (ONLY_ON_CELLS | EXTENSIONS):
        return False
    return not (s.fixes_work or spec_for(s, profile.features).rival)


def may_split(profile: Profile, s: Settings) -> bool:
    """Tell whether independent parts of the model should be solved one at a time."""
    return s.automatic and Feature.MANY_STATES in profile.features and not (profile.exact or s.fixes_work)


def for_part(features: frozenset[Feature], s: Settings) -> Settings:
    """Return the automatic choice anew, for a part of a model."""
    if Feature.MANY_STATES in features:
        return s
    return replace(s, method=first_method(features), adjoint="grid", trainer=None)


def on_own_sizes(method: str, s: Settings) -> Settings:
    """Return the settings of a method that the user did not name, and so gave no sizes for."""
    return Settings(method=method, seed=s.seed, accuracy=s.accuracy if s.automatic else None)


def _named(profile: Profile, s: Settings) -> list[Attempt]:
    if s.base == "hjb":
        response = Attempt(on_own_sizes("hjb", s), start=Start.NOTHING)
        return [response, Attempt(s, start=Start.BEST, keep=Keep.UNLESS_WORSE)]
    return [Attempt(s), *_restart_if_stuck(profile, s)]


def _automatic(profile: Profile, s: Settings) -> list[Attempt]:
    features = profile.features
    if features & EXTENSIONS:
        return _extended(profile, s)
    if features & ONLY_ON_CELLS:
        return [Attempt(s), *([] if s.fixes_work else _between_levels(profile, s) + _by_paths(profile, s))]
    if profile.exact and Feature.GAME in features:
        return [Attempt(on_own_sizes("riccati", s), start=Start.NOTHING)]
    if s.method == "hjb":
        # The adjoint of a smooth problem is smooth, so FIPDE resolves it with less work than a finer HJB solve.
        if (s.nodes or s.time_steps) and not s.accuracy:
            return [Attempt(s)]
        loop = _briefly(Settings("fipde", "grid", seed=s.seed, accuracy=s.accuracy))
        polish = [Attempt(loop, When.ROUGH_ON_A_GRID, Start.BEST, Keep.IF_MORE_ACCURATE)] if profile.smooth else []
        afresh = [Attempt(loop, When.FAILED, Start.GIVEN, Keep.IF_PASSED_AND_NO_WORSE)] if profile.smooth else []
        return [Attempt(s), *polish, *afresh, *_by_paths(profile, s), *_without_a_grid(profile, s)]
    takes_over = When.BROKE_DOWN if s.fixes_work else When.FAILED
    if Feature.MANY_STATES not in features:
        if profile.linear and not (s.fixes_work or s.base):  # Gradient steps have no curvature to scale them by.
            steps = Attempt(s, When.FAILED, Start.GIVEN, Keep.IF_PASSED)
            return [Attempt(on_own_sizes("hjb", s)), steps, *_without_a_grid(profile, s)]
        response = Attempt(on_own_sizes("hjb", s), takes_over, Start.BEST)
        further = _restart_if_stuck(profile, s) if s.fixes_work else _without_a_grid(profile, s)
        return [Attempt(s), response, *further]
    if profile.exact or s.fixes_work:
        shooting = replace(on_own_sizes("shooting", s), time_steps=s.time_steps, particles=s.particles)
        from_optimum = not (s.fixes_work or s.base or s.accuracy)  # The first control is then the Riccati one.
        loop = replace(s, max_iterations=_FROM_THE_OPTIMUM) if from_optimum else s
        return [Attempt(loop), Attempt(shooting, takes_over, Start.NOTHING)]
    return _in_many_states(profile, s)


def _extended(profile: Profile, s: Settings) -> list[Attempt]:
    """A grid's numerical diffusion blurs a constraint, so optimal paths come first unless noise matters to it."""
    features, many = profile.features, Feature.MANY_STATES in profile.features
    if many or (s.nodes and not s.accuracy):
        return [Attempt(s)]
    grid = Attempt(s, When.FAILED, keep=Keep.BY_OWN_VALUES)
    if profile.exact:
        return [Attempt(_by_riccati(s), start=Start.NOTHING), grid]
    paths = replace(s, method="collocation", nodes=None, automatic=False)
    free_to_stay = Feature.EXIT in features and not profile.must_exit
    if profile.by_paths and not free_to_stay and (Feature.NOISE not in features or profile.exact_end):
        return [Attempt(paths), grid]
    return [Attempt(s), *([Attempt(paths, When.FAILED, keep=Keep.BY_OWN_VALUES)] if profile.by_paths else [])]


def _between_levels(profile: Profile, s: Settings) -> list[Attempt]:
    """Halving the cells may take too much work, where a part of that step would do for one agent under noise."""
    if Feature.MEAN_FIELD in profile.features or Feature.NOISE not in profile.features:
        return []
    return [Attempt(on_own_sizes("hjb", s), When.NEARLY)]


def _by_paths(profile: Profile, s: Settings) -> list[Attempt]:
    if not profile.by_paths or Feature.NOISE in profile.features or Feature.GAME in profile.features:
        return []
    return [Attempt(on_own_sizes("collocation", s), When.FAILED, Start.NOTHING, Keep.BY_OWN_VALUES)]


def _in_many_states(profile: Profile, s: Settings) -> list[Attempt]:
    """FIPDE is quick and accurate where the network's fixed features fit the adjoint. Shooting serves elsewhere."""
    mean_field, few = Feature.MEAN_FIELD in profile.features, profile.states <= _MOST_STATES_FOR_FEATURES
    shooting = Attempt(on_own_sizes("shooting", s), When.UNSURE, Start.NOTHING, Keep.CHEAPER)
    within_reach = few or (profile.states <= _MOST_STATES_WITHOUT_UNITS and not mean_field)
    if profile.norms and (paths := _by_paths(profile, s)):  # Its interior-point method finds the zeros exactly.
        return [*paths, replace(shooting, when=When.FAILED, keep=Keep.SMALLER_GAP)]
    if Feature.NOISE not in profile.features or not within_reach:
        return [shooting, *_by_paths(profile, s)]
    loop = _briefly(s if few else replace(s, width=1))
    if mean_field:  # Shooting is slow with a mean field, so FIPDE is always worth a try.
        return [Attempt(loop), shooting]
    attempts = [Attempt(loop, When.FEATURES_FIT), shooting]
    return [*attempts, Attempt(loop, When.PASSED_BUT_ROUGH, keep=Keep.CHEAPER)] if few else attempts


def _without_a_grid(profile: Profile, s: Settings) -> list[Attempt]:
    """Where the grid fails, shooting may not. Its check sees no discontinuity, and cannot show that a game cycles."""
    if not profile.continuous or Feature.GAME in profile.features:
        return []
    return [Attempt(on_own_sizes("shooting", s), When.FAILED, Start.NOTHING, Keep.IF_PASSED_AND_NO_WORSE)]


def _restart_if_stuck(profile: Profile, s: Settings) -> list[Attempt]:
    """The loop cannot leave a first guess whose cost is infinite or flat. That is no fault of the user's."""
    chose_start = s.base is not None or s.paper or s.iterations == 0
    if s.method not in PROXIMAL_METHODS or chose_start or Feature.MANY_STATES in profile.features:
        return []
    return [
        Attempt(on_own_sizes("hjb", s), When.STUCK, Start.NOTHING, Keep.IF_USABLE),
        Attempt(s, When.AFTER_PREVIOUS, Start.BEST, Keep.UNLESS_WORSE),
    ]


def _by_riccati(s: Settings) -> Settings:
    return replace(on_own_sizes("riccati", s), accuracy=None)


def _briefly(s: Settings) -> Settings:
    return s if s.accuracy else replace(s, max_iterations=_BRIEF)
