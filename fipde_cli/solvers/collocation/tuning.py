"""The tuning of collocation. Costs are in units of their size, and states, controls and constraints of their ranges."""

# The interior-point method
FIRST_BARRIER, WARM_BARRIER, LAST_BARRIER = 0.1, 1e-3, 1e-7  # The cost is off by about the last for each constraint.
COUPLED_BARRIER = 1e-5  # This keeps the response smooth in the prices and the moments, as their iteration needs.
# A breach costs this much, so that every problem has a solution and an infeasible one shows its cause. Limits on
# controls weigh most, since they must hold even then. A constraint along the path may have an impulse as multiplier.
FINAL_PENALTY, PATH_PENALTY, CONTROL_PENALTY = 1e4, 1e7, 1e11
LEAST_SLACK = 0.01  # A start is moved this far inside each constraint.
BOUNDARY_SHARE = 0.99  # A step takes at most this share of a slack or a multiplier.
DUAL_SHIFT, LEAST_SHIFT = 1e-9, 1e-9  # These keep Newton's matrix regular where equalities or controls are redundant.
BACKTRACKS, BACKTRACK_FACTOR = 8, 2.5
FILTER_MARGIN = 1e-5  # A step must gain this share of an earlier iterate's residual, so that the iterates cannot cycle.
SHORT_STEP = 0.02  # A step that is cut to this share has failed. The Hessian's shift then rises, and the filter resets.
MOST_ITERATIONS, FIRST_ITERATIONS = 120, 200  # from a nearby solution, and from a guess

# The starts
GUESSES = 24  # for the mean start. Basins differ in the slow modes, so random controls are sums of a few cosines.
COSINES = 4
FAMILIES, CONTENDER = 3, 0.5  # So many local optima are tried from every start, if they cost at most this share more.
SAME_PATH = 0.1  # Paths within this share of each state's range are in the same basin.
PATHS = {1: 32, 2: 64}  # by the number of states that start at random
MANY_PATHS, TESTED_PATHS = 128, 16  # The tested ones are left out of the feedback, and check it.
MOST_CORNERS = 16  # The corners of the initial law's range are added, so that every start lies between paths.
NEAR_MISSES = 16  # So many paths are continued through the exit, to give starts beyond it.
BREACHED = 1e-3  # An optimal path that breaches a constraint by this much shows that its start is infeasible.
LEAST_SOLVED = 0.75  # If a smaller share of the paths converges, they no longer stand for the initial law.

# Refinement
FIRST_STEPS, MOST_STEPS = 40, 1500  # The limit grows with the rows of long data.
# The work of a Newton step is its points times the cube of the states and controls, plus this much for each point.
POINT_OVERHEAD, FIXED_POINT_PASSES = 500, 4
STEP_OVERHEAD = 5000  # of the simulation that checks the feedback, which takes one step at a time
AMPLE_WORK, MOST_WORK = 1.5e7, 1.5e8  # unless the status is in doubt, and while it is
ROOT_TOLERANCE, MOST_ROOT_ITERATES, UNSOLVED = 2e-5, 150, 2e-3
# The linear feedback comes from constraints of these stiffnesses in turn, until one serves. The exact ones give gains
# so large that they would magnify the scheme's own errors.
STIFFNESSES = (1e6, 1e4, 1e2)
QUICK_ITERATIONS = 8  # Newton's method follows a small change in this many, or else its active set has changed.
SAMPLE = 1024  # of the initial law, from which the starts are taken
ROUGH = 0.1  # A path is not resolved if a step's move changes, on average, by this share of a state's range.
