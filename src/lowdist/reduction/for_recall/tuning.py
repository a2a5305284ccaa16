"""The constants of the fit to neighbours. None can make a reported recall false: they trade time for dimensions."""

from typing import NamedTuple


class Effort(NamedTuple):
    steps: int  # Steps of Adam.
    anchors: int  # Rows whose nearest neighbours are computed. More overfit less, and take longer.
    rows: int  # Training rows, among which those neighbours are found.
    precision: float  # The search for the dimension stops within this fraction of it.


EFFORTS = {
    "fast": Effort(steps=120, anchors=6_000, rows=20_000, precision=0.08),
    "normal": Effort(steps=400, anchors=30_000, rows=100_000, precision=0.02),
    "best": Effort(steps=1600, anchors=120_000, rows=250_000, precision=0.0),
}
MAX_TRAINING_NUMBERS = 1 << 26  # Training rows times columns.

SELF_JOIN_FACTOR = 2  # With up to this many rows for each anchor, it is quicker to find every row's neighbours.
MAX_EPOCHS = 40  # Mean visits to an anchor. This shortens the fit when there are few rows,
MIN_STEPS = 50  # but Adam needs at least this many steps.
WARM_START_RANGE = 0.3  # An earlier fit whose dimension is within this fraction is used as a warm start.
WARM_START_DIVISOR = 4  # A warm start divides both the number of steps and the learning rate by this.
ROWS_FOR_RESIZING = 4000

# One step of Adam.
BATCHES = 2  # Each batch has its own rows, and can run on its own thread.
ANCHORS = 128  # In each batch.
NEIGHBORS_PER_K = 1.4  # An anchor is compared with this times k of its nearest rows,
NEGATIVES = 512  # and with this many random rows.
MAX_NEIGHBORS = 64
TEMPERATURE = 0.25  # Times the k-th neighbour's squared distance. Lower looks at fewer rows, and overfits sooner.
MIN_TEMPERATURE = 0.05  # Times the median temperature, so that near duplicates do not dominate the gradient.
LEARNING_RATE = 0.15  # Divided by the square root of the width. It decays linearly to 0.
WARM_UP = 10  # In steps.
SCALE_LEARNING_RATE = 0.02

# The validation and test sets.
MIN_ROWS = 60
MAX_QUERIES = 2000  # In each of the two sets, which gives a recall to about ±0.013.
FEW_QUERIES = 400  # Up to this size, each set takes a sixth of the rows.
ROWS_PER_QUERY = 16  # Beyond it, each takes one row in this many. More would leave too few for training.
REFIT_BELOW_ROWS = 32_000  # With fewer rows, a map of a given dimension is fitted again, with the validation rows too.
MARGIN = 2.0  # Standard errors above the target recall. Less saves dimensions, and fails the final test more often.
GROWTH = 1.05  # Multiplies the dimension after the first such failure, and is squared after each further one.
HEADROOM = 1.1  # The range of int8 is this times that of the training rows, to leave room for new rows.

# The user's queries. Those that do not train or validate are the test set.
QUERY_SHARES, QUERY_SHARES_FOR_DIM = (0.35, 0.25), (0.5, 0.2)
QUERY_MARGIN = 1.0  # In place of MARGIN. It is less, as the low end of the interval must pass too.
MIN_QUERIES = 20
VISITS_PER_QUERY, MAX_QUERY_SHARE = 4, 0.5  # Each query is so many of the anchors, up to this share. More overfit.
QUERIES_PER_COLUMN = 3  # With so many, their covariance has as much weight as that of the rows.
