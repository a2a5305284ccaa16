"""The numbers that steer refinement. None can make a certificate false: they trade time for distortion."""

ROUNDS = 36  # In which the band may narrow.
SETTLING_ROUNDS = 10  # In which it only widens, and every other scan is complete.
SPARE_ROUNDS = 12  # More of those, for as long as complete scans find pairs far outside the band.
POLISHING_ROUNDS, POLISHING_SETTLING = 10, 6  # The same, after levels. The second must be even.
PAIRS_A_SCAN = 25_000_000  # A larger space has a random part scanned in each round.
FOUND_A_ROW = 96
PAIRS_A_POINT, FEWEST_PAIRS, MOST_PAIRS = 100, 20_000, 1_500_000  # Those kept. Sweeps take time in proportion.
LEAST_A_POINT = 8
PAIR_VISITS_A_ROUND, FEWEST_SWEEPS, MOST_SWEEPS = 400_000, 16, 100
OVERSHOOT, SETTLING_OVERSHOOT = 1.9, 1.5  # Near 2 converges fastest, but leaves more noise.
OVERSHOOTING_SHARE = 0.75  # Of a round's sweeps; the rest project exactly.
WIDEST_FIRST_BAND, NARROWEST_FIRST_BAND = 8.0, 1.05
FIRST_STEP, STEP_DECAY = 0.3, 0.93  # The share by which a band narrows after a success.
MET, NEARLY_MET = 1.05, 1.15  # The distortion over the band at which it narrows, and at which it stays.
STALLED = 0.97  # Doubling the dimension must bring the distortion below this share.
PRECISION = 0.15  # Of the search for a dimension, as every try is a whole refinement.
MOST_FOR_COMPLETE_SCANS = 100_000  # Points. Above, even the last scans are of a part.
MOST_FOR_FULL_START = 30_000  # Above, the start takes few sets, and noise keeps near points apart.
CELL, FOUND_A_CELL_ROW = 256, 4  # Points that are near in the coordinates, or in the space, and are all compared.

# By levels, for a deep graph.
FEWEST_FOR_LEVELS = 1000  # Nodes. Fewer are quick to scan completely.
MOST_TO_POLISH = 10_000  # Nodes. Above, scans would take longer than all levels, for little gain.
GOOD_ENOUGH = 3  # Above this distortion nodes are crowded, and scans from a new start often do better.
SECOND_TRY_SHARE = 0.3  # Of the pairs in each round of those scans, so that all rounds cost about as much as polishing.
LEAST_DEPTH = 4  # Median edges between the first level's nodes. With fewer there is only one scale.
MOST_GROWTH = 3  # The power of 1 / radius with which the nets grow: 2 for a plane, 4 or more for a small world.
FIRST_LEVEL, LEVEL_GROWTH = 48, 3.0
SLOTS, FEWEST_SLOTS, MOST_SLOTS = 500_000, 10, 48  # Partners of a level's nodes: in all, and for each.
NEAR_SHARE = 0.4  # Of those, that are its nearest.
INTERPOLATED = 5  # Nodes, between which a new one starts,
OFFSET = 0.7  # and how far off, in distances to the nearest.
LEVEL_ROUNDS, LAST_ROUNDS, LAST_SETTLING = 7, 9, 5
SWEEPS = 24
ROUNDS_A_LOOK = 3  # On the coarse levels, whose searches pass over many finer nodes.
CLIMBING = 16  # Nodes searched around the worst pairs' far ends, for each node of the level.
FLOOR_STEP = 0.97  # From level to level, so that the nodes between need not push settled ones.
BAND_GROWTH = 1.15  # Likewise, as a first guess.
STRAINED = 1.25  # Pairs within this factor of the band's edge are swept.
LEVEL_STEP, LEVEL_DECAY = 0.12, 0.9  # As FIRST_STEP and STEP_DECAY.
REGIONS, NODES_A_PIECE = 4, 8192  # Regions are swept at the same time; pieces bound the memory of a selection.
FEWEST_FOR_THREADS = 30_000  # Pairs in a sweep.
CALMING_STEP = 4  # By which the longest pair that is still swept shrinks, at the end.
