"""Every number that was chosen by trial, with its meaning. Each heading says how.

The numbers of a policy's observation are not here: they belong to its file format.
"""

# ---- Choosing moves. Chosen on the tuning draws of the anticipation and tolerance studies.

HYSTERESIS = 1.5  # a merge must be this much cheaper than the split that it pays for
NEGLIGIBLE = 1e-8  # no move is made for less than this share of an element's mean error
LEVELS = 12  # the most levels over which one element's moves are planned
# A pass of MFEM costs the same however little it does. After the first of its kind, one that would
# change less than this share of the elements and of the error is left out.
WORTHWHILE = 0.01
# Where max_depth puts the tolerance out of reach, the rest of the mesh still gets down to this
# share of it, and is left alone up to twice that.
REST = 0.1

# ---- Ending a steady loop. Chosen on seeded solve-and-adapt loops (tests/support), and on tuning
# draws of the steady_loop study.

# After 0, 1, 2, ... calls that found the field steady, trading elements for others must cut the
# error or the size of the mesh to this share,
DEMANDS = (1.0, 0.97, 0.95, 0.9, 0.75, 0.5, 0.25, 0.05)
AIMS = (0.95, 0.95, 0.95, 0.95, 0.95, 0.9, 0.85, 0.8)  # and refining aims at this of a tolerance.
PROGRESS = 0.8  # that count starts again whenever the least error so far falls to this share
MEASURED_LOSS = (
    0.03,
    2.0,
)  # a merge's measured loss is kept between these multiples of the predicted
STEADY = 2.0  # a field is steady until it has changed by this many times its own error
SAME_MOTION = 0.02  # motions that differ by less than this share count as one
RETURNED = 0.6  # a mesh this much nearer to an earlier one than to the last has come back
# On the way to a tolerance, one call may multiply the elements by the first of these, by the second
# if it is sure to need that, and never by more than the third.
GROWTH = 2.0, 4.2, 8.0
OVERESTIMATE = 2.0  # by which a coarse mesh's predicted error may inflate even the least need
SPARE = 1.1  # what is allowed beyond the least need
BULK = 0.5  # the share of all gains that one call makes, where no split can be taken back
LARGE = 50_000  # elements, from which on the observed rate of convergence is taken seriously
HOPELESS = 100, 1e8  # a need above both this factor and this number of elements is not pursued

# ---- One output. Chosen on the tuning draws of the outputs study.

UNALIGNED = 0.2  # the share of the two errors' product that counts where they seem orthogonal
LEANING = 0.85  # the most by which the sign of an element's part may change its gain, as a share
LEANING_ROUNDS = 5  # of the search for that share
CANCELLED = 0.005  # the signed parts cancel well enough at this share of their bound

# ---- Time loops. Chosen on the tuning draws of the loops study.

USUAL_COST = 40  # the remesh_cost at which the following were chosen
USUAL_HORIZON = 9  # the elements that features cross on one mesh at that cost, in explicit DG
# "auto" starts from this. A first mesh that is made to last too long has a larger error for good,
# and one that is too short-lived costs only one remesh.
UNMEASURED_COST = 4
CHECK = 8  # steps between two samples of the fields, at most
SAMPLE_COST = 0.2  # and for each unit of remesh_cost: they then take a few percent of the run
PATROL = 4  # steps for each unit of remesh_cost, after which fields that have changed are looked at
LEAP = 4  # and so they are when t jumps by this many steps
BOLD = 2  # a step this many times the last waits for the next call, if steps have been rejected
TREND = 6  # the changes of t that tell which way the run goes
PROBE_FACTOR = 4  # until a motion is known, the fields are looked at after 1, 4, 16, ... steps
MOST_GROWTH = 4  # of the steps between two remeshes, over those between the two before
SURPRISE = 4.0  # a rise of a sample's activity by this factor is worth an estimate
CALM = 16.0  # and so is a fall by this one, unless a remesh is near anyway
FAR = 2.0  # a mesh with this many times the error of a new one is replaced, once that pays
# A planned remesh may be skipped only if it raises the cost of its steps by this factor. A cheaper
# one also insures against a forecast that is wrong.
DEAR = 1.4
FAILED = 3.0  # an error this many times the one foreseen brings the remesh forward
# A shock's error grows little on coarser elements. So this factor will do, if it is in the size of
# the elements too.
OUTRUN = 1.5
MOVED = 0.25  # of an element: until features have gone this far, no remesh is made for them
STEEPENING = 0.34  # a tolerance is checked before the gradient's logarithm has risen by this
# Elements all round a feature whose motion is not known yet: the first number, and the second for
# each unit of its rate of convergence, since a smooth feature is wider than a shock.
MARGIN = 1.0, 0.7
MARGIN_LIMITS = 1.5, 6  # the fewest elements in a margin, and the highest rate that counts
USED = 0.8, 0.9  # the share of the margin that features may cross, and that they may travel along
WIDTH = 14.0  # of the fine band around a typical feature, in its elements
STRETCHES = 1.4, 2.0, 2.8  # of a horizon or a margin, for a budget with room to spare
STRETCH_COSTS = 100, 20  # the remesh_cost that pays for doubling a horizon, and a margin
AMPLE = 0.3  # a budget has room to spare if it is this share of a level short of max_depth
EXPANDED = 1.2  # a smaller rise of the features' coverage may come from the mesh alone
# A mesh that leaves some of the budget unused has at most so many times the error: the one of
# `fit`, which cannot know that the features will spread, and the later ones.
THRIFT = 1.0005, 1.5
TEMPER = 0.65, 0.9  # powers of the error's growth with a first coarsening, and with later ones
SMEARING = 3.0  # how much more an error counts where no motion explains the change
DOUBT = 0.01  # a share of spreading that a policy can raise where no change is unexplained
LEAST_SPREADING = 1e-3  # every scheme leaves this share unexplained, so it is not spread
# What a remesh is taken to cost, in looks at the fields, before the clock has measured one; and the
# most that the first is believed to have cost.
LOOKS_PER_REMESH = 20, 100
MISJUDGED = 5  # a remesh_cost that the clock finds off by this factor gets a warning
JUMP_RATE = 2.5  # a feature whose squared error falls by less than 2 to this power is a jump,
COLLAPSE = 6  # and so is one that has divided the time step by this
STEPS_PER_ELEMENT = 1000  # a time step follows the mesh if features cross an element in fewer
RUNAWAY = 3.5, 5.5, 9.5  # levels that then get a warning: at a jump, anywhere, and under a budget
FASTEST = 3.0  # no feature is followed further than this many times the typical path

# ---- Reading the motion. Chosen on the tuning draws of the loops study.

GRADIENT_WEIGHT = 0.2  # of the equation for the gradient, in squares of the element's size
NEAR, WIDE = 4, 24  # rounds of averaging over neighbours, for the near fit and for the wide one
SLOPE_ROUNDS = 3  # and for the slopes of a 3D field below order 2
PULL = 0.02, 0.005  # how firmly the near fit is drawn to the wide one, and that to rest
PULL_OF_DOUBT = 3.0  # how much more for each share of the change that is unexplained
MOST_PULL = 0.3  # and the limit of that

# ---- Transport. Chosen on the tuning draws of the anticipation and loops studies.

# The share of its error that stays on an element. What is coarsened now is lost for good however
# briefly it stays, and a feature held in place by a source or a wall does not move at all.
PRESENT = 0.05
CARRIED = 0.5  # where there are waves, the share of the error that goes with the stream

# ---- Changes of order. Chosen with the teacher in the network's place, on draws of the hp study's
# problems that no report uses.

HP_BULK = 0.85  # one call makes the best moves that together have this share of all the gain
TRADE = 0.8  # at the budget, trading dofs must promise to cut the squared error to this share
# At a singularity the estimated error can be too low by this factor. A change of the field within
# that may come from the mesh alone, and must not start the trading again.
UNDERRATED = 10
FULL = 0.03  # a budget with less than this share to spare is not worth another solve
# If all its neighbours were one order lower, an element would lose this share of its highest order.
SPOILT = 0.3
SWAY = 0.7  # how much regret such a loss counts for, when it is all of the error
FORCED = 0.5  # how much the dofs count that a rise in order forces on the neighbours
LEAST_LOSS = 0.1  # a merge is taken to add at least this share to its family's error
TIP_LEVELS = 4  # the most by which one call plans to refine a singular corner
