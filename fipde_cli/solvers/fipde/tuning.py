"""The tuning of the proximal gradient method. Steps are in units of one over the cost's local curvature."""

# The step size

NATURAL_STEP = 0.7  # Near the optimum, the cost's curvature under feedback lies between once and twice the local one.
# On a quadratic, each plain step is (1 - step * curvature) times the one before. These are limits on that ratio.
OVERSHOOT = -0.6  # Below this the iterates alternate, and hardly converge.
STEADY = 0.95  # Above this they keep their direction, so they may grow for as long as the cost falls.
TURNING = 0.8  # Below this they turn. If they also grow without momentum, the step is too long for some mode.
# An overshoot cuts the step by at most the first factor, and turning by the second. Far from the optimum an overshoot
# says little of the curvature near it, so the step may grow back to the third.
LEAST_CUT, GENTLE_CUT, CEILING_CUT = 0.2, 0.7, 0.75
FAR_RESIDUAL = 0.3  # Above this the step is far from linear in the control.
# The gradient is the continuous problem's, so near the optimum the Euler cost may rise by these shares of what control
# is worth, and of the cost itself.
RISE_OF_WORTH, RISE_OF_COST = 0.03, 3e-3
CUT_IF_COSTLY, CUT_IF_INFINITE = 3, 8  # The line search backtracks faster from a cost that is not finite.
TRIES, TRIES_WITH_MOMENTUM = 25, 3  # Dropping the momentum is a cheaper remedy than a tiny step.

# Anderson acceleration near the optimum

# Where the cost is very flat it can stand still. If two steps do not lower the residual to this share, Nesterov's
# momentum takes over until it has lowered the residual by the second factor.
SECANT_PROGRESS, SECANT_RETURN = 0.9, 3.0
INDEPENDENT_SECANTS = 1e-3  # Secants that differ by less tell more of the sample's noise than of the curvature.

# The stopping rule

# Slow convergence comes of kinks and switches, whose other errors are far larger. So the tolerance doubles this often,
# until it would leave this error in the control.
EASING_PERIOD, LOOSEST_ERROR = 10, 0.04
# Progress is a residual that is lower by this factor, or a cost that is lower by this share of what control is worth.
LOWER_RESIDUAL, VISIBLE_COST = 0.99, 1e-3
# This many iterations without progress end the loop, and fewer once the step is too short to achieve anything.
PATIENCE, SHORT_PATIENCE, FUTILE_STEP = 40, 8, 1e-4
NEAR_RESIDUAL = 0.05  # Below this the cost is nearly quadratic, and the particles are nearly where they will end up.
# The control's error is usually at most this many residuals. A larger measured ratio tightens the tolerance, up to a
# limit.
USUAL_FLATNESS, FLATTEST = 3.0, 1000.0

# Refinement

MOST_MOVES = 30  # A box or a resolution that has changed this often is following an unbounded problem.
LONG_WAIT = 15  # After this many iterations without progress, the time step is suspected.
MOST_UNASKED_REFINEMENTS = 2  # Each takes four to eight times the work, so more need --accuracy.
WIDEST_MARGIN = 2.0  # A wider margin around the particles, in units of their range, would leave them too few nodes.
NEGLIGIBLE_SHARE = 0.1  # If the nodes cause less than this share of the error, only the time steps are refined.
EXPECTED_FALL = 3  # Halving divides the extrapolated control's error by 4 where all is smooth, and kinks lower that.
GREATEST_RISE = 0.1  # An extrapolation that raises the cost by more than this share corrects no small error.
MOST_COMPANION_ITERATIONS = 100  # A coarser solve starts near its answer, so one that takes longer is failing.
WIDEST_LAYER = 700  # The least-squares problems grow with the cube of the width.
FEW_STATES = 12  # With so few states the tanh units cost little, and are used wherever affine features are not exact.

# Failures and warnings

DOUBTFUL_ERROR = 0.01  # An error of the control above twice the default accuracy gets a warning.
# These changes of the cost are in units of what a first step could gain. A fall beyond the first ends the run as
# unbounded, and one beyond the second is named if the loop stalls.
ENDLESS_FALL, STEEP_FALL = 1e6, 100
OVERSHOT, EXPLODED = 0.25, 1e3  # With a fixed step, such a rise at the end, or at any iteration, is divergence.
DOUBTFUL_MISFIT, FAILED_MISFIT = 0.1, 0.5  # The control errs by about the network's relative residual.

# The adjoint solvers

# The residual is measured at so many particles and so many nodes at each time, which gives it to a few percent.
SITES = 128
STORED_TIMES = (
    8  # The grid's adjoint is kept at about this many times, since it serves only as a later run's candidate.
)
POINTS_PER_FEATURE = 6  # Least squares on fewer points fit the points and not the equation.
RIDGE = 1e-8  # Random features are nearly dependent, and their normal equations need this much regularisation.
EXACT_FIT = 1e-7  # A misfit of the affine features below this is rounding, so the adjoint is affine.
MOST_MEASURED = 2**19  # values of the control, for its residual. The momentum keeps about fifteen arrays of this size.
STEPS_PER_KNOT = 4  # Away from the final time the adjoint changes slowly, so one solve serves this many Euler steps.
DRIFTED = 0.25  # Until the particles move this share of their spread, the points stay, and so do half of the factors.
# Adam draws its batches from a fixed pool of so many times and points, with the law taken from so many particles. The
# pool's nonlocal terms cost far more than a batch, so they are refreshed only after this many steps.
POOL_TIMES, POOL_POINTS, POOL_PARTICLES, POOL_REFRESH = 26, 256, 1024, 1000
