"""All rows of a `Compressed` as coordinates, in a working copy that is on disk if it is large."""

import numpy as np

from lowdist.compression.compressed import Compressed, archive_in
from lowdist.inputs.arrays import row_spans
from lowdist.runtime.progress import task
from lowdist.runtime.scratch import scratch_array
from lowdist.spaces.points import Points, PointSet


def decoded_points(compressed: Compressed) -> Points:
    archive, rows = archive_in(compressed), scratch_array((len(compressed), compressed.dim), np.float32)
    with task("Decoding", len(rows)) as advance:
        for span in row_spans(rows):
            rows[span] = compressed.decode(span)
            advance(len(rows[span]))
    return Points(PointSet(rows, given_labels=archive.labels, names=archive.names))
