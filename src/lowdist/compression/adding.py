"""`Compressed.add`: append new rows unchecked, or compress all rows again so that the certificate covers them."""

from dataclasses import replace

import numpy as np

from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.protocol import Codec
from lowdist.compression.methods import compress_rows
from lowdist.compression.originals import Originals, checksum, concatenate_floats, require_float32_range
from lowdist.compression.problem import CompressedData
from lowdist.compression.row_error import measure_row_errors
from lowdist.compression.survey import rule_for_added_rows
from lowdist.inputs.arrays import Rows, stored_bytes
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.spaces.points import PointsInput


def append_rows(data: CompressedData, new: Originals, to_old_rows: Array) -> CompressedData:
    """Encode new rows after the earlier ones, which keep their bytes.

    With an eps, `to_old_rows` has each new row's distance from the nearest earlier row.
    """
    require_float32_range(new.given)
    codec, request, count = data.codec, data.request, len(data.codec)
    grown: Codec
    if request.eps and isinstance(codec, EntropyCodec):  # Each new row needs a step that suits its nearest neighbour.
        rule = rule_for_added_rows(new, codec.codebook.mean, to_old_rows, request.eps, request.ignore_below)
        grown = codec.encode(new, rule.plan(0))
    else:
        grown = codec.encode(new)
    if data.row_errors is not None:  # Unlike the error of a pair, that of a row needs no other row.
        later = measure_row_errors(new.rows, grown.decode(np.arange(count, len(grown))))
        data = replace(data, row_errors=data.row_errors.followed_by(later, count), certified_rows=len(grown))
    return replace(
        data,
        codec=grown,
        recall=None,
        input_row_bytes=(data.input_row_bytes * count + new.nbytes) / len(grown),
        checksum=checksum(new.given, data.checksum),
        label_table=data.table.with_labels(new.labels, len(new)),
    )


def recompress(data: CompressedData, old: Rows, new: Originals, queries: PointsInput | None) -> CompressedData:
    """Compress the original earlier rows and the new ones together, with the first request."""
    if checksum(old) != data.checksum:
        raise InputError(
            "originals are not the rows that were compressed: give all of them, with the same numbers and in "
            "the same order."
        )
    shape, dtype = (old.shape[0] + len(new), old.shape[1]), np.result_type(old.dtype, new.dtype)
    rows = concatenate_floats([old, new.given], shape, dtype)
    size, labels = stored_bytes(old, old) + new.nbytes, data.table.with_labels(new.labels, len(new)).to_list()
    return compress_rows(
        Originals(rows, new.metric, dtype, size, labels, data.names, data.normalize), data.request, queries
    )
