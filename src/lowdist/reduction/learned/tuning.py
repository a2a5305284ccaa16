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
MOST_FOUND = 2_000_000  # By one scan. Each must be measured and held.
MOST_PAIRS = 2_500_000  # Each step of descent takes time in proportion.
WHITENING_FLOOR = 0.05  # Of the mean variance. It keeps rare directions from taking huge steps.
NEW_DIRECTIONS_SHARE = 0.3  # Of their fair part of the variance.

# Many rows: the dimension is located on samples, and each step of descent takes only the worst of the set.
MANY_ROWS = 12_000  # With fewer, the whole set is affordable, and steadier.
STAGE_GROWTH = 6  # Each sample is this many times the last,
FEWEST_IN_A_STAGE = 3000  # from at least this size. Smaller ones are quick, but say less about the rest.
ROUGHLY = 0.15  # The first sample's CLOSE_ENOUGH,
ROUGH_ROUNDS = 3  # and every sample's ROUNDS_A_DIMENSION. More give a truer level, and so fewer failed fits.
STAGE_POWER = 1.5  # The dimension needed goes about as log(rows) to this power.
ROOM_FOR_UNSCANNED = 0.85  # Of the aim, where the audit samples. Less passes sooner, in more dimensions.
A_ROW_AMONG_MANY = 16  # Pairs that a scan keeps. More need fewer scans, but each must be measured.
NEAR_AMONG_MANY = 0.5  # NEAR_THE_BAND; lower, so that a row has pairs on both sides.
CHOSEN_A_WEIGHT = 12  # Pairs in a step. Fewer are quicker, but let the others drift out of the band.
FEWEST_CHOSEN = 100_000
STEPS_A_CHOICE = 7  # Choosing again stops that drift, and costs about two steps.
FEW_ROWS_USED = 0.85  # If the pairs touch a smaller share of the rows, copying those out saves time.

# Many rows and one try: the fit grows until it passes.
ROWS_A_DIMENSION = 500  # With more, a full scan costs over twice a round's descent, so near pairs are cleared first.
ROUNDS_BEFORE_GROWTH = 2  # One round after a change says little. More save dimensions, and cost a scan each.
LEAST_GROWTH = 1.03
FINISHING_BAND = 0.975  # Of eps. Wider moves the map less, but takes more steps to bring the worst pair in.
WORTH_AN_AUDIT = 1.1  # Times eps. A full scan that saw no worse, once mended, has probably left nothing.
SAMPLED_GROWTH = 2  # The dimension needed for unseen pairs goes as the band to this power, as a random map's does.
MOST_SAMPLED_GROWTH = 1.5  # In a round. The worst pair of a scan is a noisy guide, and no dimension is given back.
