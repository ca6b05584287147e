"""The numbers that decide how a run ends, each with its reason."""

# Success

#: The default KKT error to reach. Newton's method gets there one step after half as many digits.
KKT = 1e-8
#: If no step can improve on a point, this multiple of the tolerance is still a success.
STALL_ALLOWANCE = 100
#: That allowance ends at this KKT error, unless the cost's noise hides every way down.
ACCEPTABLE = 1e-6
#: The noise of the rows excuses no KKT error above this.
NOISIEST = 5e-2
#: A point cannot be improved once this many steps in a row lower neither cost nor error.
LAST_STEPS = 3
#: Such a point may have this many times the error in the problem's own scales, which are a guess.
SCALED_ALLOWANCE = 1e3
#: A slope is judged against at most this many times the cost's scale, unless terms cancel in it.
LARGEST_SCALE = 1e2
#: Terms that cancel count with this share, so the default tolerance leaves them four spare digits.
CANCELLING_SHARE = 1e-4
#: At this weight, the default tolerance puts an entry with no multiplier within 1e-6 of its bound.
DEGENERATE = 2e-2
#: A bound is idle if its multiplier is below this share of the gradient.
IDLE = 1e-6
#: Below this share of the cost's scale, a curvature proves nothing, and the run looks further.
FLAT = 1e-2
#: Steps that shrink by less than this factor converge linearly, as they do towards an inflection.
LINEAR_RATE = 0.4

# Feasibility

#: Rounding may excuse this many times the tolerance in a row that was precise at the start.
CEILING = 50
#: A row with a small slope is held to a smaller tolerance, but to no less than this share of it.
FLATTEST_ROW = 1e-6

# Steps

#: A first step is at most this many sizes of a variable. With 1, it could land exactly on zero.
FIRST_REACH = 1.03

# Giving up

#: A fall of the cost by this share earns every remedy another try.
SIGNIFICANT = 1e-7
#: A slow run has stalled if it has gained less than this share of the cost.
NEGLIGIBLE = 1e-11
#: A run has stalled after this many steps in a row that lower neither the cost nor the error.
IDLE_STEPS = 8
#: A cost or a step beyond this is taken to be unbounded.
HUGE = 1e20
#: Rounding in the constraints stops a point that has grown by this factor, long before HUGE.
FAR = 1e8
