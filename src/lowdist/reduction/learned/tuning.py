"""The numbers that steer learning. None can make a certificate false: they trade time for dimensions.

The level is the errors' mean, weighted by excess; the aim is the level that a dimension must reach.
"""

STEPS_A_ROUND = 20  # Of descent. More need fewer scans, but fit a stale set of pairs for longer.

# Locating the dimension.
FIRST_GUESS = 1.3  # Times log(rows) / eps ** GUESS_POWER. Too high costs less than too low.
GUESS_POWER = 0.7
GROWTH = 1.5  # The dimension needed goes about as the level to this power.
ROOM_FOR_MORE_ROWS = 0.98  # Of the aim, where there is one try only and the held-out rows are still to come.
EXPLORING_BAND = 0.93  # Of the aim. A wider band would be met too soon to show what is possible.
MOST_DIMENSIONS_EXPLORED = 24
ROUNDS_A_DIMENSION = 6
HOPELESS_LEVEL = 1.25  # Times the aim; such a dimension is left unless its level still falls below
HOPELESS_FALL = 0.9  # this share each round.
STEADY = 0.02  # A level that changes by a smaller share has settled.
EASY_LEVEL = 1.02  # Times the band. Below it the level says nothing, so the dimension is cut
BLIND_CUT = 0.8  # to this share.
CLOSE_ENOUGH = 0.03  # Locating ends at a step of this share of the dimension,
BRACKETED = 0.04  # or with a failure this close below.

# Fitting until an audit passes.
WIDEST_BAND = 0.995  # Of eps.
NEARLY_THERE = 1.03  # Times eps. With the working set inside this, scanning every pair is worth its cost.
PATIENCE = 5  # A dimension is given up if rounds / PATIENCE more falls of the level would not be enough.

# The least eps for a given dimension.
LOWERING_BAND = 0.85  # Of the level.
TIGHTENING_BAND = 0.96
FULL_SCAN_EVERY = 4  # Rounds.

# The working set.
NEAR_THE_BAND = 0.75  # Pairs this far out are gathered too, before the next steps push them over.
PAIRS_A_WEIGHT = 12  # At the optimum about one pair is tight for each weight; the set must hold a good many more.
PAIRS_A_ROW = 128
MOST_PAIRS = 2_500_000  # Each step of descent takes time in proportion.
WHITENING_FLOOR = 0.05  # Of the mean variance. It keeps rare directions from taking huge steps.
NEW_DIRECTIONS_SHARE = 0.3  # Of their fair part of the variance.
