"""The tuning of shooting."""

# The stages of training

# These three are shares of the tolerance.
AIM = 1 / 3  # Training aims below the tolerance, since a gap is only an estimate.
SAFE_GAP = 2 * AIM  # A gap below this leaves the status in no doubt.
INDISTINCT = AIM / 3  # Two controls whose costs differ by less cannot be told apart on the comparison sample.
# The work is counted in time steps of a whole batch. The limits are those while the status is in doubt, and otherwise.
MOST_WORK, AMPLE_WORK = 1.3e5, 1e5
CONTENDER = 0.5  # A first control that costs this share more than the best is not trained, since it would not catch up.
# Training from no control starts in noise this much stronger, so that it loses no way round an obstacle early. It
# has further to go than a tracking feedback, and takes this many times the steps.
NOISE_BOOST, LONGER_FROM_NOTHING = 2.0, 3
RATE_PER_ERROR, LEAST_RATE = 3.0, 0.2  # The learning rate follows the control's error, down to this share of the first.
RATE_CUT = 3  # A stage that does harm is dropped, and the rate is divided by this.
SLIGHT_FALL = 0.9  # Twice the steps lower a control's error by a factor of about 0.7, while training is what limits it.
DOUBTFUL_ERROR = 0.15  # An L2 error of twice the aim gets a warning.
BATCH_COORDINATES = 2048  # A batch has about this many, since a particle with many states tells as much as several.
# Where controls scale the noise, or the cost is stiff in the law, the gradient's noise soon limits training. Then a
# stage takes fewer steps with larger batches. That is about the same work, as small batches are mostly overhead.
FEWER_STEPS, LARGER_BATCH = 2, 4

# The first controls

FEW_PARTICLES = 256  # This many show how fast the dynamics are.
STEPS_PER_RATE = 1.5  # Heun's rule is stable up to 2 / rate, and the rate varies between the particles.
TRACKED_PATHS = 3  # Each of the best so many distinct paths becomes a first control, which may then need training.
GAIN_BESIDE_TRACKING = 0.1  # The network can expect to gain this share of the cost beside a tracking feedback.
MOST_TRIES, TRY_BUDGET = 48, 4e5  # The work of one start of iLQR grows with the cube of the states and controls.
COSINES = 4  # A random control is a sum of this many cosines in time, since basins differ in the slow modes.
# Most starts show their basin early. So each round takes so many iterations, and this share of the starts goes on. The
# third number is the share of a control's size over which the kink of a norm is smoothed.
ROUNDS = ((12, 0.5, 0.1), (12, 0.5, 0.02), (25, 0.5, 0.003), (100, 1.0, 0.003))
EXACT_ITERATIONS = 8  # From the last smoothed path, a few exact steps find the zeros. More gain next to nothing.
# Noise, a spread of starts and the time step all smooth the value function, each by an amount that is hard to foresee.
# So the feedbacks of all these smoothings are tried.
FEEDBACK_SMOOTHINGS = (0.003, 0.01, 0.03, 0.1, 0.3)
KINK_SHARE = 0.1  # The proximal map takes at least this share of a smoothed norm's curvature, so its step is finite.
EARLY_ROUNDS = 2  # Until these are over, two paths may have no barrier between them and yet end in different basins.
FEWEST_KEPT, CHOICES = 3, 16  # So many go on in any case: for one agent, and for agents that may part ways.
SAME_PATH = 0.1  # Paths within this share of each state's range are in the same basin.
# A penalty leads a path into a narrow well of the cost. It grows by this factor so many times, with a few iterations
# each, until the path ends within this share of its first distance.
PENALTY_GROWTH, PENALTY_ROUNDS, PENALISED_ITERATIONS, NEAR_A_WELL = 30.0, 6, 3, 3e-3
MOST_QUADRATICS, MOST_WELLS = 64, 16  # Each well costs a start of iLQR, so only the deepest of these many are tried.

# iLQR

# The line search tries these lengths side by side. The one that wins gives the factor by which the damping changes.
STEP_LENGTHS, DAMPING_IF_NO_GAIN = {1.0: 0.2, 0.5: 0.7, 0.2: 2.0, 0.05: 4.0, 0.01: 8.0}, 10.0
DIFFERENCE = 1e-5  # Second derivatives are differences of exact gradients, for which this step balances the errors.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 0.1, 1e-5, 1e4  # These are in units of a control's typical curvature.
MODEL_ERROR = 100  # At the optimum the expansion may still expect this many such gains, from its own errors.
SLIGHT_DAMPING = 0.01  # Below this, a small gain is no longer the fault of the damping.
NEGLIGIBLE_GAIN = 1e-5  # A gain of this share of the cost is not worth another step.

# The network and its training

NARROWEST = 0.05  # A state's spread at one time counts as at least this share of its range, so inputs stay bounded.
FAITHFUL = 1e-3  # A reference may differ from its path's control by this share, which costs about its square.
OUTGROWN = 1.5  # Once a spread has grown by this factor, the network's inputs level off within the tails.
MARGIN = 0.1  # The box exceeds the particles' range by this share, for those of other samples.
COLDEST = 1e-3  # A difference of this share of the cost between two paths is not worth a sharper choice.
BIMODAL_KURTOSIS = 1.6  # The kurtosis of a uniform law is 1.8, and no law with one peak and even tails has less.
WARM_UP = 10  # The rate rises over this many steps, while the optimiser's second moments are still poor.
COOLING = 0.7  # Boosted noise returns to its true size within this share of the steps, so training ends on the model.
SETBACKS, SETBACK_FACTOR = 8, 0.7  # So many steps may leave the finite numbers, and each cuts the rate by this factor.
MOMENTUM, MEMORY = 0.9, 0.98  # These are Adam's two averages. The second is short, since a stage has few steps.
REFRESH = 8  # The eigenvectors turn slowly, and are recomputed after this many steps.
CLIP = 3.0  # Gradients are cut to this many times their usual norm. A rare path near a ridge can give any norm at all.
NORM_MEMORY = 20  # The usual norm is a mean over about this many steps, since it falls as training goes on.
ADAM_EPSILON = 1e-7  # This is a share of the gradient's norm, so that the cost's units do not matter.

# The likelihood-ratio estimate of the adjoint

COPIES = 8  # Each start has this many copies. The mean of the other seven adds little noise to each.
SCATTER_TRIES = 5  # The two estimates usually differ tenfold in variance, which this many gradients show.
SCORE_MEMORY = 0.1  # The pathwise adjoint fades over this share of the horizon. A third or thrice that also serves.

# The local check

CHECK_TIMES, MOST_CHECK_ROUNDS = 6, 4  # Branching from one time costs a whole simulation.
# A standard error of this share of the gap, or of the cost, needs no further round.
GAP_UNCERTAINTY, NEGLIGIBLE = 0.3, 2e-3
OUTLIER = 4.0  # A slope is cut to this many times the median, unless that is less than the control itself accounts for.
NO_CONTROL = 1e-8  # A control that costs less than this share of the whole has no size of its own.

# The check by optimal paths

CHECKED_PATHS, FEWEST_CHECKED_PATHS = 24, 8  # They are chosen by importance from the particles, so this many suffice.
FINER_STEPS = 4  # On steps this much shorter than the training's, a control that exploits the scheme's error loses.
CHECK_ROUNDS = ((4, 0.01), (8, 0.001), (2, 0.0))  # iterations, and the smoothing of the norms
SMOOTH_CHECK_ITERATIONS = 15  # From near the optimum iLQR converges in a few, and a far start shows its loss by then.

# The local check, where controls scale the noise

RISK_SHARE = 0.25  # With less of a control's curvature than this, a rough V'' changes the gap by little.
# The adjoint is differenced over this share of a step's noise, which also smooths a kink of the terminal cost. The
# distance is at least the second share of the state's range, for the network's single precision, and at most the third
# share of the way to a barrier.
NOISE_SHARE, LEAST_SHIFT, TOWARDS_A_BARRIER = 0.5, 1e-3, 0.05
# Each state with such noise takes its own branches. Beyond a few, the particles are fewer in proportion, down to the
# second number. Each particle's gap is then itself an average over many controls.
FEW_SHIFTS, FEWEST_STARTS = 2, 64
BRANCHES_AT_ONCE = 1024  # Fewer would spend their time on overhead, and more would only take memory.
LEAST_EIGENVALUE = 1e-3  # of the controls' correlation matrix. Redundant controls make it singular.

# Newton's method for the affine part of a planner's feedback. Curvatures are multiples of one agent's own.

WORTH_A_FIT = 10.0  # With less curvature through the law, training alone is quicker than a fit before it.
STIFF = 3.0  # Along a direction that curves more than this, the Frank-Wolfe gap is too far above the loss.
SOFTEST = 0.2  # A direction that curves less, or downwards, gets the step of this curvature at most.
STIFF_STEPS, FITTING_STEPS = 2, 20  # The check starts near the optimum, and a first control may start far from it.
SLIGHT_GAIN = 1e-3  # A step that gains this share of the cost leaves less than the sample's own error.
# Each stiff moment takes about one of Lanczos's steps. They end once the slope beyond their space is a small share of
# what is known, or its square is a negligible share of the cost.
LANCZOS_STEPS, LEFT_OVER, NEGLIGIBLE_SLOPE = 16, 0.3, 1e-4
PROBE = 1e-3  # Gradients are differenced over this share of a control's size, which is well above single precision.
LEAST_SPREAD = 1e-4  # A gain on what varies by less than this share would be huge, and only suit its own sample.
# Where controls scale the noise, the unknowns must be far fewer than the particles, yet enough to move a few moments.
PARTICLES_PER_UNKNOWN, FEWEST_KNOTS = 16, 4
WEAKER_GAINS = (0.3, 0.1, 0.0)  # The fit starts from the best of these shares of iLQR's gains, if that saves cost.
LARGER_SAMPLE = 4  # A fit loses in inverse proportion to its sample, so the best is refitted to this many times more.
