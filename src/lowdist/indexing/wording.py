"""The text of a `CompactIndex`: its summary, its notes, and the reasons for a miss."""

from lowdist.certificates.figures import Figures, figure_lines, interval_text, size_against_input
from lowdist.evaluation.queries import NOTED_COPIES, copies_note
from lowdist.indexing.contents import KIND, Contents
from lowdist.indexing.record import BLENDS, GIVEN, LIST_GROWTH, PRESENT_ROWS, ROWS, Record, Request
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.container import Json
from lowdist.runtime.memory import size_text
from lowdist.runtime.notices import counted
from lowdist.runtime.rounding import at_least, at_most, in_full

_QUERIES = {
    GIVEN: "of your queries",
    ROWS: "rows that stood in for queries",
    PRESENT_ROWS: "rows that stood in for queries",
    BLENDS: "made-up queries with the rows' mean and covariance",
}
_NOTED_UNKNOWN = 0.005
_NOTED_LATER = 0.1
_NOTED_ERASED = 0.75  # A vacuum that leaves less than this share of the test queries gets a note.
_RENEW = "Give tune the originals, for new test queries; or rebuild the index."
FROM_DECODED = (
    "This index was built from compressed rows, so its recall is against their decoded form. Against the original rows "
    "it is lower, as the compression lost neighbours too. To measure that, use evaluate with the originals."
)
_RERANK = "rerank, which reads a few of the original rows in each search"
_NOISE = 0.02  # After changes, a low end that is less than this below the request is no cause for alarm.
_OUTGROWN = 16  # An index has outgrown its lists when it has so many times the rows that they were made for.


def about_copies(contents: Contents) -> str:
    share, finds_itself = contents.measured.copy_share, contents.rows.metric.is_nonnegative
    if contents.measured.queries == GIVEN:
        return copies_note(share)
    others = "Its high end allows for queries that do." if finds_itself else "Queries that do may fare better or worse."
    return (
        f"{percent(share)} of the rows have copies or near-copies. The recall is for queries that have none among the "
        f"rows. {others}"
    )


def too_few_queries(request: Request, needed: int, available: int, are_given: bool) -> str:
    job = "Tuning and testing" if request.recall is None else f"Showing a recall of {in_full(request.recall)}"
    if are_given:
        return (
            f"{job} takes at least {needed:,} queries, and you gave {available:,}. Give more, "
            f"{'' if request.recall is None else 'ask for less, '}or leave them out so that rows stand in for them."
        )
    return (
        f"{job} takes at least {needed:,} queries, and only {available:,} rows can stand in for them. Give that many "
        "queries, ask for less, or use the exact index."
    )


def too_few_bytes(row_bytes: float, least: int) -> str:
    return f"row_bytes {in_full(row_bytes)} cannot be met: the smallest code takes {least} bytes a row. Ask for that."


def recall_missed(request: Request, record: Record, row_bytes: int, needed: int | None) -> str:
    assert request.recall is not None
    ways = [f"row_bytes of about {needed:,}"] if needed and needed > row_bytes else []
    if record.recall.value > request.recall:
        ways.append(f"more than {record.test_queries + record.tuning_queries:,} queries, which narrow the interval")
    ways += [] if request.rerank else [_RERANK]
    return (
        f"Recall {in_full(request.recall)} was not met: in {row_bytes:,} bytes a row it is "
        f"{at_least(record.recall.value, 3)}, and known only to be at least {at_least(record.recall.low, 3)}. "
        f"To meet it, use {'; or '.join([*ways, 'the exact index'])}."
    )


def miss_of_decoded(miss: str) -> str:
    """Reword the reason for a miss for an index of compressed rows, which cannot rerank."""
    return f"{miss.replace(f'{_RERANK}; or ', '')} Its recall is against the decoded rows."


def _why_unknown(record: Record) -> str:
    """Say why the test queries no longer show the recall, if that is so."""
    if not record.test_queries:
        return "the rows that stood in for queries have been erased"
    if record.unlike > _NOTED_UNKNOWN:
        return f"no test query stands in for the {percent(record.unlike)} of the rows that are unlike the first ones"
    removed = f"so many rows were removed that {percent(record.unknown)} of the results can no longer be checked"
    return removed * (record.unknown > _NOTED_UNKNOWN)


def _bounds(record: Record) -> str:
    return f"between {at_least(record.recall.low, 3)} and {at_most(record.recall.high, 3)}"


def tuning_missed(request: Request, record: Record) -> str:
    assert request.recall is not None
    wanted, (value, low, _) = in_full(request.recall), record.recall
    if reason := _why_unknown(record):
        return (
            f"Recall {wanted} cannot be shown, as {reason}. With every list probed it is {_bounds(record)}. The index "
            "is "
            f"unchanged. {_RENEW}"
        )
    way = "It needs a rebuild from the original rows, which chooses new lists and longer codes."
    if value > request.recall:
        way = "Give tune the originals, for more test queries. Or rebuild it with longer codes."
    return (
        f"Recall {wanted} was not met: with every list probed it is {at_least(value, 3)}, and known only to be at "
        "least "
        f"{at_least(low, 3)}. The index is unchanged. {way}"
    )


def erased_queries(before: Contents, after: Contents) -> str:
    """Return a note if a vacuum has erased a good part of the test queries."""
    had, left = (len(own.tracker.screen.queries) if own.tracker else 0 for own in (before, after))
    return (left < _NOTED_ERASED * had) * (
        f"{had - left:,} of the {had:,} test queries were removed rows, and are erased too, so the recall is "
        f"{'less certain' if left else 'now unknown'}. {_RENEW}"
    )


def trained(contents: Contents, miss: str) -> str:
    rows = contents.rows
    return (
        f"With {rows.count:,} rows, the index has trained itself, and is no longer exact: {rows.row_bytes:,} bytes a "
        f"row, {short_recall(contents)}. {miss}"
    ).rstrip()


def not_trained(error: Exception) -> str:
    return f"The index stays exact, as it could not be trained on its rows, numbered here without removed ones. {error}"


def fallen_recall(contents: Contents, record: Record) -> str:
    """Return a warning if the recall has clearly fallen since it was tuned for, and otherwise nothing."""
    request, (value, low, high) = contents.request, record.recall
    now = f"{at_least(value, 3)}, and known to be at least {at_least(low, 3)}"
    if not contents.has_changed or not contents.rows.lists:
        return ""
    before, wanted = contents.measured.recall, in_full(request.recall or 0)
    if request.recall is None:
        has_fallen = high < before.low or low < before.low - 2 * _NOISE
    else:
        has_fallen = value < request.recall or low < request.recall - _NOISE
    if not has_fallen:
        return ""
    if reason := _why_unknown(record):
        limit = f"the {wanted} that was asked for" if request.recall else f"its earlier {at_least(before.value, 3)}"
        return f"The recall may be below {limit}. It is known only to be {_bounds(record)}, as {reason}. {_RENEW}"
    if request.recall is None:
        return f"The recall has fallen from {at_least(before.value, 3)}: it is now {now}."
    return (
        f"The rows have changed, and the recall is below the {wanted} that was asked for: it is now {now}. "
        f"tune({wanted}), or --recall {wanted} with the next --add, restores it or says that a rebuild is needed."
    )


def unlike_rows(contents: Contents) -> str:
    effect = (
        "Queries like them can fare far worse than your test queries do"
        if contents.measured.queries == GIVEN
        else "Queries like them can fare far worse, and no test query stands in for them"
    )
    return (
        f"About {contents.unlike_rows:,} added rows are unlike those that the index was trained on. {effect}. The "
        "index "
        "may need a rebuild. To find out, give tune the originals."
    )


def rerank_left_out(record: Record) -> str:
    assert record.unreranked is not None
    return (
        f"This index was tuned for searches with rerank, and this one has none. Its recall is then "
        f"{at_least(record.unreranked.value, 3)}, and not {at_least(record.recall.value, 3)}. Give the original "
        "rows as rerank= or --rerank."
    )


def heading(contents: Contents) -> str:
    rows = contents.rows
    shape = f"{counted(rows.count, 'row')} of {counted(rows.dim, 'dimension')}"
    shared = rows.shared_bytes
    size = size_text(rows.nbytes) + f", of which all rows share {size_text(shared)}" * bool(shared)
    scaled = ", with rows and queries scaled to length 1" * (rows.metric is not contents.metric)
    return f"A compact index by {contents.metric.title}{scaled}: {shape} in {size}."


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _against(contents: Contents) -> str:
    return " against the decoded rows" * contents.is_from_decoded


def recall_name(contents: Contents) -> str:
    return f"recall at {contents.request.k:,}{_against(contents)}"


def figures(contents: Contents) -> Figures:
    """Return a name and a text for each figure."""
    rows, request, record = contents.rows, contents.request, contents.record
    size, name = (
        ("bytes a row", size_against_input(rows.row_bytes, contents.input_row_bytes)),
        recall_name(contents),
    )
    if not rows.lists:
        return [size, (name, "1, as the search is exact")]
    scanned = next((trial.scanned for trial in record.probe_trials if trial.probes == rows.probes), None)
    if scanned is None:
        return [size, (name, "1, as every search finds all rows" if record.recall.low else "unknown")]
    seen = (
        "which no fit or choice has seen" if record.tuning_queries else "which chose the probes, as the interval allows"
    )
    listed = [
        size,
        (name + " with rerank" * request.rerank, interval_text(record.recall, request.delta)),
        ("measured on", f"{record.test_queries:,} {_QUERIES[record.queries]}, {seen}"),
        ("loss", f"{record.code_loss:.3f} to the codes, and {record.list_loss:.3f} to the lists that are not probed"),
        (
            "probes",
            f"{rows.probes:,} of {counted(rows.lists, 'list')}, so a search scans {percent(scanned)} of the rows",
        ),
    ]
    if record.unreranked:
        listed.insert(2, (f"{name} without rerank", interval_text(record.unreranked, request.delta)))
    return listed


def short_recall(contents: Contents) -> str:
    if not contents.rows.lists:
        return f"exact{_against(contents)}"
    if contents.has_changed:  # Measuring would take too long for a repr.
        return "changed since it was built or tuned"
    request, record = contents.request, contents.measured
    scope = {GIVEN: "on given queries", BLENDS: "on made-up queries"}.get(
        record.queries, "where rows stood in for queries"
    )
    value = at_least(record.recall.value, 3) + " with rerank" * request.rerank
    return f"recall at {request.k:,} of {value}{_against(contents)} {scope}"


def search_promise(
    contents: Contents, k: int, probes: int | None, rerank: bool, has_originals: bool
) -> tuple[str, Estimate | None]:
    """Say what is known about a search with these settings, and return its recall if that was measured.

    `has_originals` is false if the queries are decoded rows.
    """
    request, record = contents.request, contents.brief_record
    if not contents.rows.lists:
        return f"exact{_against(contents)}", record.recall
    recall = record.recall if rerank == request.rerank else record.unreranked
    if recall is None or k != request.k or probes not in (None, contents.rows.probes) or not has_originals:
        return "approximate, and their recall was not measured with these settings", None
    scope = "the queries that the index was tested on" if record.queries == GIVEN else _QUERIES[record.queries]
    return f"approximate, with a recall of {at_least(recall.value, 3)}{_against(contents)} for {scope}", recall


def is_met(contents: Contents) -> bool:
    return contents.record.recall.low >= (contents.request.recall or 0)


def notes(contents: Contents) -> list[str]:
    return [FROM_DECODED] * contents.is_from_decoded + _notes_on_search(contents)


def _notes_on_search(contents: Contents) -> list[str]:
    rows, request, record = contents.rows, contents.request, contents.record
    if not rows.lists:
        size = ", whatever their size" * (request.row_bytes is not None)
        return [
            f"So few rows are kept as they are{size}, and every search is exact. The index trains itself if it grows "
            f"to {contents.training_size:,}."
        ]
    wanted = in_full(request.recall or 0)
    missed = f"A recall of {wanted} was asked for, and is not met."
    if contents.has_changed and contents.measured.recall.low >= (request.recall or 0):
        missed = (
            f"The rows have changed, and the interval now reaches just below {wanted}. tune({wanted}) would lift it."
        )
    fallen, cause = fallen_recall(contents, record), _why_unknown(record)
    later = (
        f"{percent(contents.later_share)} of the rows came after the test queries were drawn. They count as "
        "neighbours, "
        "but none of them stands in for a query."
    )
    reason = "Too few rows are distinct to stand in for queries. " * (record.queries == BLENDS)
    others = f"{reason}Queries of another kind can fare worse, so give your own if you have them."
    larger = "This index is larger than its rows as float32, as they are so few or so short. An exact index may suit."
    listed = [
        fallen or missed * (not is_met(contents)),
        f"The interval is wide, as {cause}. {_RENEW}" * bool(cause and not fallen and rows.count > request.k),
        unlike_rows(contents) * bool(contents.unlike_rows),
        later * (contents.later_share >= _NOTED_LATER and record.queries in (ROWS, PRESENT_ROWS)),
        others * (record.queries != GIVEN),
        about_copies(contents) * (record.copy_share >= NOTED_COPIES),
        larger * (rows.nbytes > 4 * rows.count * rows.dim),
        "The index has outgrown its lists, and a rebuild would make searches several times as fast."
        * (rows.lists < (rows.count / _OUTGROWN) ** LIST_GROWTH and record.queries != BLENDS),
    ]
    return list(filter(None, listed))


def describe(contents: Contents) -> str:
    return "\n".join([heading(contents), *figure_lines(figures(contents)), *notes(contents)])


def summary_table(contents: Contents) -> Figures:
    """Return the rows of the table that a notebook shows."""
    return [("size", heading(contents)), *figures(contents), *(("note", text) for text in notes(contents))]


def fields(contents: Contents) -> dict[str, Json]:
    """Return the figures for JSON."""
    rows, request, record = contents.rows, contents.request, contents.record
    return {
        "kind": KIND,
        "rows": rows.count,
        "dim": rows.dim,
        "removed": rows.removed.size,
        "distance": contents.metric.name,
        "normalize": rows.metric is not contents.metric,
        "passed": is_met(contents),
        "exact": not rows.lists,
        "row_bytes": rows.row_bytes,
        "input_row_bytes": contents.input_row_bytes,
        "nbytes": rows.nbytes,
        "lists": rows.lists,
        "probes": rows.probes,
        "wanted_recall": request.recall,
        "wanted_row_bytes": request.row_bytes,
        "k": request.k,
        "rerank": request.rerank,
        "delta": request.delta,
        "seed": request.seed,
        "recall": record.recall._asdict(),
        "recall_against": "decoded rows" if contents.is_from_decoded else "original rows",
        "recall_without_rerank": record.unreranked and record.unreranked._asdict(),
        "queries": record.queries if rows.lists else None,
        "test_queries": record.test_queries,
        "tuning_queries": record.tuning_queries,
        "loss": {"codes": record.code_loss, "lists": record.list_loss * bool(record.probe_trials)},
        "unlike_rows": contents.unlike_rows,
        "recall_by_probes": [trial._asdict() for trial in record.probe_trials],
        "predicted_recall_by_row_bytes": [trial._asdict() for trial in record.size_trials],
        "notes": notes(contents),
    }
