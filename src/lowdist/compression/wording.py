"""The text that `compress` prints: the summary of a result, its notes, and the reason for a miss."""

import numpy as np

from lowdist.certificates.certificate import summary_rows
from lowdist.certificates.figures import Figures, figure_lines, headline_figures, query_scope
from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.entropy.layout import VERBATIM
from lowdist.codecs.plain import PlainCodec
from lowdist.compression.originals import Originals
from lowdist.compression.problem import CompressedData
from lowdist.evaluation.queries import copies_note
from lowdist.runtime.memory import size_text
from lowdist.runtime.notices import counted, quoted
from lowdist.runtime.rounding import at_least, at_most, in_full
from lowdist.runtime.threads import spans


def heading(data: CompressedData) -> str:
    shape = f"{counted(len(data.codec), 'row')} of {counted(data.codec.width, 'dimension')}"
    shared = f", of which all rows share {size_text(data.shared.nbytes)}" if data.shared.size else ""
    return f"{shape} in {size_text(data.nbytes)}{shared}."


def figures(data: CompressedData) -> Figures:
    certificate = data.certificate if data.certified_rows == len(data.codec) else None
    sizes = data.row_bytes, data.input_row_bytes
    labels, record = data.lazy_labels, data.measured_on
    listed = headline_figures(
        *sizes, data.recall, certificate, labels, k=data.request.k, queries=record and record.test
    )
    if (errors := data.row_errors) is None:
        return listed
    size, (recall_name, recall), _ = listed
    row = f"row {errors.position}" if labels is None else f"{quoted(labels[errors.position])} (row {errors.position})"
    error = (
        f"{at_most(errors.largest, strict=True)}, for {row}. The longest decoded row has length {errors.longest:.4g}"
    )
    return [size, (f"{recall_name} by dot product", recall), ("largest error of a row", error)]


def recall_scope(data: CompressedData) -> str:
    """Say which queries the recall was measured on."""
    return query_scope(data.measured_on and data.measured_on.test)


def dot_product_bound(data: CompressedData) -> str:
    assert data.row_errors is not None
    bound = at_most(data.row_errors.largest, strict=True)
    return f"No dot product of a row with a query is off by more than {bound} times the length of the query."


def rows_checked(data: CompressedData) -> str:
    count = len(data.codec)
    rows = f"all {count:,} rows were compared with their decoded forms"
    return f"Measured: {rows if count > 1 else 'the only row was compared with its decoded form'}."


_SPARE_RECALL = 0.3  # It gets a note if the width of the interval takes this share of the loss that was allowed.


def all_notes(data: CompressedData) -> tuple[str, ...]:
    """Return the stored notes, and those on the user's queries, which last only as long as the recall does."""
    record, recall, wanted = data.measured_on, data.recall, data.request.recall
    if record is None or recall is None:
        return data.notes
    split = f"Of your queries, {record.tuning:,} chose the size, and the recall is that of the other {record.test:,}."
    is_wide = wanted is not None and recall.value - recall.low > _SPARE_RECALL * (1 - wanted)
    more = " More queries would narrow the interval, and so allow a smaller size." * is_wide
    return (*data.notes, *filter(None, [(split + more) * (record.tuning > 0), copies_note(record.copy_share)]))


def _unchecked_rows(data: CompressedData) -> list[str]:
    added = len(data.codec) - data.certified_rows
    if not added or data.certificate is None:
        return []
    return [
        f"Not checked: every pair with one of the {counted(added, 'row')} added later. What follows is of the first "
        f"{counted(data.certified_rows, 'row')} only."
    ]


def describe(data: CompressedData) -> str:
    certificate = data.certificate
    if data.row_errors is not None:
        findings = f"{rows_checked(data)}\n{dot_product_bound(data)}"
    else:
        findings = certificate.describe(data.lazy_labels) if certificate else "Not checked: the audit was skipped."
    return "\n".join([heading(data), *figure_lines(figures(data)), *_unchecked_rows(data), findings, *all_notes(data)])


def summary_table(data: CompressedData) -> Figures:
    """Return the rows of the table that a notebook shows."""
    findings = summary_rows(data.certificate, data.lazy_labels) if data.certificate else []
    if data.row_errors is not None:
        findings = [("dot products", f"{dot_product_bound(data)} {rows_checked(data)}")]
    scope, notes = ([("note", text) for text in part] for part in (_unchecked_rows(data), all_notes(data)))
    return [("size", heading(data)), *figures(data), *scope, *findings, *notes]


_FLAT_SPECTRUM = 2  # A spectrum that stays within this many quarter octaves of its middle saves no bytes.
_COSTLY_FACTOR = 3  # A row that takes this many times the median's bytes gets a note.


def describe_miss(result: CompressedData, originals: Originals) -> str:
    """Say why the result is not what was asked for. Return an empty string if it is."""
    request, certificate = result.request, result.certificate
    if (
        request.eps
        and certificate
        and (certificate.expansion > request.band[1] or certificate.contraction * request.band[0] > 1)
    ):
        pair = (
            certificate.most_contracted
            if certificate.contraction > certificate.expansion
            else certificate.most_expanded
        )
        cause = (
            f"Rows are decoded as float32, which cannot keep the distance of rows {pair and pair[0]} and "
            f"{pair and pair[1]}. Give ignore_below for such pairs, or subtract a large offset first."
            if certificate.exhaustive
            else "Samples kept finding pairs outside. Use max_pairs='all', with which all of them are repaired."
        )
        return f"eps {in_full(request.eps)} was not met. The closest result has eps {at_most(certificate.eps)}. {cause}"
    if request.row_bytes and result.row_bytes > request.row_bytes:
        advice = "Raise row_bytes or eps." if request.eps else "Raise row_bytes."
        return (
            f"row_bytes {in_full(request.row_bytes)} was not met: the rows take {at_most(result.row_bytes)}. {advice}"
        )
    if request.recall and result.recall and result.recall.low < request.recall:
        more = "Give more queries, ask" if result.measured_on and result.recall.value >= request.recall else "Ask"
        return (
            f"Recall {in_full(request.recall)} was not met: in {at_most(result.row_bytes)} bytes a row it is only "
            f"known to be at least {at_least(result.recall.low, 3)}, {recall_scope(result)}. {more} for less, or allow "
            "more bytes."
        )
    if result.nbytes > originals.nbytes:
        return (
            f"These rows cannot be compressed: they would take {size_text(result.nbytes)}, and take "
            f"{size_text(originals.nbytes)} as they are. Keep them so, or ask for less precision."
        )
    return ""


def make_notes(result: CompressedData, originals: Originals, has_one_step: bool) -> tuple[str, ...]:
    """Return what the user should know besides the size, the recall and the worst pair."""
    codec, notes = result.codec, []
    if isinstance(codec, PlainCodec):
        return (f"These rows cannot be compressed as asked, so they are stored as plain {codec.rows.dtype}.",)
    if not isinstance(codec, EntropyCodec):
        return ()
    codebook = codec.codebook
    if not codebook.axes.size and np.ptp(codebook.spectrum) <= _FLAT_SPECTRUM * 2:
        notes.append(
            "No structure was found that saves more bytes than it takes to store, so only quantization made the rows "
            "smaller. That happens with noise, and with too few rows to pay for storing principal axes."
        )
    if result.request.eps:
        lengths = codec.stops - codec.starts
        costly = np.flatnonzero(lengths > _COSTLY_FACTOR * max(np.median(lengths[originals.distinct]), codec.width / 4))
        exact = sum(int((codec.read(costly[span])[0].kinds == VERBATIM).sum()) for span in spans(len(costly), 1024))
        if len(costly):
            whole = f" ({exact:,} kept as float32)" if exact else ""
            notes.append(
                f"{counted(len(costly), 'row')}{whole}, first row {costly[0]}, took over {_COSTLY_FACTOR} times the "
                "usual bytes. If they differ from other rows only by rounding, ignore_below saves those bytes."
            )
    elif has_one_step and result.request.has_ratios:
        notes.append(
            "These bytes are too few to give close pairs more precision and keep the neighbours too. So all rows got "
            "the same, and the distances of close pairs can be far off. A few more bytes may avoid that."
        )
    elif result.certificate and result.certificate.eps >= 1:
        notes.append("No eps was asked for, so nothing bounds the worst pair. Ask for one to keep every distance.")
    return tuple(notes)
