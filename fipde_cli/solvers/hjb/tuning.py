"""The tuning of the method hjb. Gaps and exploitabilities are shares of the cost's scale."""

# The semi-Lagrangian grids

# By the number of states: the coarsest nodes and steps, and their factors from each level to the next. The factors
# make each level about 3.5 times the work of the one before.
RESOLUTIONS = {1: (101, 32, 1.7, 2.0), 2: (33, 32, 1.5, 1.5), 3: (17, 24, 1.4, 1.4)}
LEVEL_BESIDE_FIXED_SIZES = 2  # A size that the user left open is taken from this level, where most problems converge.
RATE_PER_STEP = 0.7  # This bounds rate * dt on the coarsest level. The characteristics are refused from about 1.2 on.
MOST_STEPS = 4096  # Each step has a fixed cost in the interpreter, and this many take several seconds.
SHORTER_TAILS = 0.8  # Odd levels shorten the tails, so that any effect of the grid's edge shows between two levels.
EULER_STEPS = 4  # The particles take so many to each step of the grid, and twice as many from level 2 on.
FEW_PARTICLES = 256  # This many show where the paths go and how fast, which is all that a grid's layout needs.
REGION_PARTICLES = 1024  # The region also holds rare paths, so it is fitted to more.
MOST_REGION_MOVES = 8  # A region that is still moving after this many passes is following an unbounded problem.

# The work of a pass is its nodes times its steps, for a model with one control.
STEP_OVERHEAD = 5000  # This many nodes take as long as the rest of a step, with its share of the simulations.
# The most work is done while the status is in doubt, less while the gap is above the aim, and least if only the
# control's error remains. They keep a default run within seconds, and do not depend on the machine.
MOST_WORK, AMPLE_WORK, EASY_WORK = 2.5e7, 7e6, 1.5e6
RESPONSES_PER_PASS = 4  # A pass takes about this many best responses while a mean field has not converged.
GAME_MOST_WORK, GAME_AMPLE_WORK = 3e6, 6e5  # These are for one response, of which a game needs ten or more.

# The fixed point on a semi-Lagrangian grid

MOST_ITERATES = 30  # Anderson acceleration that has not converged by then is limited by the grid or the particles.
# A game's exploitability has levelled off when so many iterates in a row lie within this factor of the least.
LEVEL_ITERATES, LEVEL = 4, 1.2
SECONDS_FROM_A_START = 0.5  # about, to a rough equilibrium. This decides only when to use other processes.
STAGNANT = 0.7  # The same holds for an exploitability that falls by less than this factor.
GAP_PER_FRANK_WOLFE_GAP = 8  # The planner's gap may be this much larger, where agents gain by moving together.
# A control errs by about the root of its exploitability. So the first gives 1%, for grids that only find the region
# or the basin, and the second gives 0.15%.
ROUGH_EXPLOITABILITY, FINE_EXPLOITABILITY = 1e-4, 2e-6

# The estimate of the gap

GAP_UNCERTAINTY = 0.3  # Another method's gap is known well enough once the doubt is this share of the gap itself.
HIDDEN_GAIN = 0.05  # This share of the value function's last change counts, since it may hide a better control.
FALL_PER_LEVEL = 3  # A finer grid divides a control's exploitability by at least this.
# A problem is unbounded if the cost falls by this share when the region grows, or when the tails are so much longer.
STEEP_FALL, LONG_TAILS = 0.25, 2.0

# The box on which the control is confirmed

# The control may differ by this much from that of the level before, and from the coarse response that checks it.
AGREEMENT, COARSE_AGREEMENT = 0.02, 0.04
DOUBTFUL_ERROR = 0.05  # An L2 error above this gets a warning. A control that switches has a few percent on any grid.
# While a state's statistics move by more than the first share of its deviation, refinement goes on as if the status
# were in doubt. That much shows in a figure. More than the second gets a warning.
LAW_ACCURACY, DOUBTFUL_LAW_ERROR = 0.02, 0.05
SLABS, POINTS, TIMES = 16, 512, 8  # The box is cut into slabs along each state, which leaves 32 points in each.
QUANTILE = 0.8  # A slab is judged by this quantile of its differences, so that one switch does not condemn it.
SHIFT = 0.2  # A switch that lies this share of a slab away is still the same switch.
LEAST_SIZE = 0.3  # Where a control is near zero, differences count against this share of its size over the box.
WARNING_FACTOR = 2.5  # A slab that cannot be cut off gets a warning at this many times the allowed difference.

# The Markov chain on cells

# By the number of states: the coarsest cells and steps. Three levels must be affordable, and each halves both.
COARSEST_CELLS = {1: (32, 12), 2: (16, 12), 3: (10, 8)}
FEWEST_CELLS = 4  # Extrapolating a control to the boundary takes three cells or steps, and one lies between.
# A game's value errs by the root of its exploitability, and the planner's by the Frank-Wolfe gap itself.
CELL_PRECISION_FOR_OPTIMUM, CELL_PRECISION_FOR_GAME = 2e-6, 1e-7
OF_THE_GRIDS_ERROR = 0.01  # The fixed point may leave this share of the last change of the cost between levels.
# It may leave this share of what the coarser level's control loses, which is a tenth of that control's error.
OF_THE_COARSER_LOSS = 0.01
# The work is cells times steps, with this many cells for the rest of a step. The limits are those for one level
# while the status is in doubt, and otherwise.
CELL_STEP_OVERHEAD, CELL_MOST_WORK, CELL_AMPLE_WORK = 1500, 1e7, 1.5e6
# The iterates on one level aim for full precision within this work, and within these limits on their number.
ITERATION_WORK, FEWEST_CELL_ITERATES, MOST_CELL_ITERATES = 1e7, 8, 300
MORE_IN_DOUBT = 4  # This many times as many are allowed while the status is in doubt.
STEP_GROWTH = 1.5  # Each level first tries a longer step than the last, since the damping never grows by itself.
# Each halving divides a control's loss by 2 where it switches, and by up to 16 where it is smooth. At most 8 is
# trusted.
LEAST_FALL, GREATEST_FALL = 2, 8
ROUNDING = 1e-10  # A change below this share of a control's size is rounding. A game that costs 0 has no other scale.

# The Levenberg-Marquardt iteration, for a running cost of the density

STIFF = 30  # Anderson acceleration remembers at most this many iterates, and a greater stiffness needs more.
DAMPING_FALL, DAMPING_RISE = 3, 4  # They differ, so that the damping does not swing between two values.
GREATEST_DAMPING = 100  # At this many times the stiffness, a step that does not help is no descent direction.
NEWTON_WORK = 5  # With its conjugate gradients, a level takes about this many times the work of a plain one.
NEWTON_PATIENCE = 15  # The exploitability does not fall steadily, though the cost does.

# The dual ascent, for a cost of the final density

SECANTS = 5  # L-BFGS keeps this many. The logarithm is far from linear, so older ones mislead.
# It stalls after this share of the allowed iterates without progress, but not while the secants are being replaced.
DUAL_PATIENCE, LEAST_DUAL_PATIENCE = 0.25, 3 * SECANTS
ADAPTATION = 0.25  # One step's measure of the stiffness counts to this power, since the next has another direction.
DUAL_SETBACK = 3  # From a coarser level's dual variable the way is short, so a rise by this factor is refused.
DEVIATIONS = 6  # A population spans about this many standard deviations of its grid.
PANEL = 4  # The columns that SuperLU updates together. A plane grid's factors are too sparse for its usual number.
LINEAR_TOLERANCE = 1e-6  # The preconditioner is only a guess, so its equations need no more than this.

# On the generator
COARSEST_GAPS = {0: 1, 1: 96, 2: 24, 3: 10}  # along each continuous state, by their number
COARSEST_STEPS = 20
# Extrapolation multiplies the fixed point's error by five, and that should stay far below the grid's own.
ROOT_TOLERANCE, LOOSER_IN_TIME = 1e-6, 10.0
PILOT_TOLERANCE = 1e-4  # A pilot solve only shows where agents go.
MOST_ROOT_ITERATES = 120
UNSOLVED = 1e-3  # A residual above this means that no fixed point was found.
MOST_PILOTS = 24  # Each may triple the range, so this many span any choice of units.
MOST_ZOOMS = 5  # A population that sits on one point would draw the nodes in without end.
# A unit breach of a constraint first costs this many times the whole cost. That grows by a factor so many times, while
# agents still breach it by this share of its range.
FIRST_PENALTY, PENALTY_GROWTH, PENALTY_ROUNDS, TOLERATED_BREACH = 10.0, 10.0, 4, 1e-3
RELAXED = 2e-3  # A transition's horizon is the time by which the law is this near the stationary one.
# Refinement aims for these errors in the value, as a share of its scale, and in the population's means and the prices.
# They are far below the tolerance, since grids in one state are cheap and economists read prices to four digits.
VALUE_AIM, LAW_AIM = 5e-5, 3e-4
READ_VALUE, READ_LAW = 2e-4, 1e-3  # Errors above these are worth more work.
DOUBTFUL_LAW = 0.02  # An error of the means above this gets a warning.
# The work of a grid is its nodes times its time steps, with this many more nodes for the overhead of each step. A
# stationary solve counts as so many steps, and a fixed point as so many passes.
GENERATOR_STEP_OVERHEAD, FIXED_POINT_PASSES = 600, 5
PLANNER_PASSES = 25  # With the law in the dynamics, a planner takes damped steps.
STATIONARY_STEPS = {0: 8, 1: 8, 2: 30, 3: 150}  # by the number of continuous states
GENERATOR_WORK = (1e6, 1.2e7, 4e7)  # at most: for the aims, for the digits that users read, and for the status
VALUATION_LEVELS = 3
