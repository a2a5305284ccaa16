"""The numbers that steer the fit to neighbours. None can make a recall false: they trade time for dimensions."""

from typing import NamedTuple


class Work(NamedTuple):
    steps: int  # Of Adam.
    anchors: int  # Rows whose neighbours are listed. More overfit less, and take longer to list.
    rows: int  # Among which they are found.
    precision: float  # The search stops this close, as a share of the dimension.


WORK = {
    "fast": Work(steps=120, anchors=6_000, rows=20_000, precision=0.08),
    "normal": Work(steps=400, anchors=30_000, rows=100_000, precision=0.02),
    "best": Work(steps=1600, anchors=120_000, rows=250_000, precision=0.0),
}
MOST_NUMBERS = 1 << 26  # Of the rows that are fitted to.
WIDEST = 4096  # Wider rows are fitted behind a random projection
BEHIND_PROJECTION = 2048  # to this many dimensions.

ALL_AS_ANCHORS = 2  # Up to this many times the anchors, listing every row's neighbours is the quicker.
MOST_VISITS = 40  # To an anchor, on average. Few rows need few steps,
FEWEST_STEPS = 50  # but Adam needs these.
NEAR = 0.3  # A fit within this share of the dimension is adjusted,
ADJUSTING = 4  # with this many times fewer and shorter steps.
ROWS_FOR_RESIZING = 4000

# One step.
PARTS = 2  # Each has its own rows, and can have its own thread.
ANCHORS = 128  # In a part; each against its nearest
NEAREST = 1.4  # times k,
RIVALS = 512  # and this many random rows.
MOST_NEAREST = 64
TEMPERATURE = 0.25  # Of the k-th neighbour's squared distance. Lower looks at fewer rows, and overfits sooner.
COLDEST = 0.05  # Of the median temperature, so that near twins do not take the whole gradient.
RATE = 0.15  # Over the root of the width; it falls to 0 in a straight line.
WARM_UP = 10  # Steps.
SHARPNESS_RATE = 0.02

# Holding rows out.
FEWEST_ROWS = 60
MOST_QUERIES = 2000  # In each of the two panels: about ±0.013.
FEW_QUERIES = 400  # Up to here a panel takes a sixth of the rows,
SHARE = 16  # and then one in this many. More would cost the fit.
SHORT_OF_ROWS = 32_000  # Below, a map of a given dimension is fitted again with the rows that chose it.
MARGIN = 2.0  # Standard errors above the target. Less saves dimensions, and fails the final test more often.
GROWTH = 1.05  # Of the dimension, after the first such failure; squared after each further one.
HEADROOM = 1.1  # Of int8's range, for new rows.
