"""The numbers that steer refinement. None can make a certificate false: they trade time for distortion."""

ROUNDS = 36  # In which the band may narrow.
SETTLING_ROUNDS = 10  # In which it only widens, and every other scan is complete.
PAIRS_A_SCAN = 25_000_000  # A larger space has a random part scanned in each round.
FOUND_A_ROW = 96
PAIRS_A_POINT, FEWEST_PAIRS, MOST_PAIRS = 100, 20_000, 1_500_000  # Those kept. Sweeps take time in proportion.
PAIR_VISITS_A_ROUND, FEWEST_SWEEPS, MOST_SWEEPS = 400_000, 16, 100
OVERSHOOT, SETTLING_OVERSHOOT = 1.9, 1.5  # Near 2 converges fastest, but leaves more noise.
OVERSHOOTING_SHARE = 0.75  # Of a round's sweeps; the rest project exactly.
WIDEST_FIRST_BAND, NARROWEST_FIRST_BAND = 8.0, 1.05
FIRST_STEP, STEP_DECAY = 0.3, 0.93  # The share by which a band narrows after a success.
MET, NEARLY_MET = 1.05, 1.15  # The distortion over the band at which it narrows, and at which it stays.
STALLED = 0.97  # Doubling the dimension must bring the distortion below this share.
PRECISION = 0.15  # Of the search for a dimension, as every try is a whole refinement.
