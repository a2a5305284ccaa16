"""The text and table cells of the advice, which the terminal, the notebook and the HTML report share."""

from collections.abc import Iterator
from itertools import groupby
from textwrap import fill

from lowdist.advice.choice import Findings, Goal
from lowdist.advice.option import ROUNDING, Option
from lowdist.certificates.figures import query_scope
from lowdist.distances.metrics import METRICS
from lowdist.distances.pairs import pair_count
from lowdist.evaluation.queries import copies_note
from lowdist.report.comparison import Row, Step, Table
from lowdist.runtime.memory import size_text
from lowdist.runtime.notices import counted
from lowdist.runtime.rounding import at_least, at_most, in_full

_TEXT_WIDTH = 100
_FEW_QUERIES = 100


def heading(found: Findings) -> str:
    return (
        f"{counted(found.goal.rows, 'row')} of {counted(found.width, 'number')}, {_bytes(found.row_bytes)} bytes a "
        f"row, by {METRICS[found.distance].title}."
    )


def scope(found: Findings) -> str:
    """Say which queries every recall was measured on."""
    return query_scope(found.queries if found.goal.has_queries else None)


def table(found: Findings) -> Table:
    def kind(option: Option) -> str:
        if option.needs_originals:
            return f"Codes that also need the original rows ({_bytes(found.row_bytes)} more bytes a row, as on a disk)"
        if option.is_index:
            return "An index, which stays this small while it is searched"
        return "Plain vectors, for any store" if option.is_plain else "Codes, which need a search of their own"

    groups = [(title, [_row(found, option) for option in group]) for title, group in groupby(found.options, kind)]
    titles = "option", "bytes a row", "shared", f"recall@{found.k}", *["worst eps"] * found.has_ratios, "beaten by"
    compared = "bytes a row, recall and worst pair" if found.has_ratios else "bytes a row and recall"
    legend = f"* nothing beats it in {compared} together    > advised", f"Recall was measured {scope(found)}."
    return Table(titles, groups, legend)


def _row(found: Findings, option: Option) -> Row:
    recall = f"{float(at_least(option.recall.value, 3)):.3f}"
    shared = size_text(option.shared_bytes) if option.shared_bytes else ""
    beaten_by = f"{option.beaten_by}{' (as storage)' * option.is_index}" if option.beaten_by else ""
    eps = () if option.eps is None else (at_most(option.eps, 3),)
    cells = option.name, _bytes(option.row_bytes), shared, recall, *eps, beaten_by
    return Row(cells, option.unbeaten, option in found.choices)


def _bytes(size: float) -> str:
    return f"{size:,.1f}".removesuffix(".0")


def notes(found: Findings) -> Iterator[str]:
    """Yield the notes under the table: what was sampled, what the columns mean, and what was left out."""
    if not found.options:
        yield from _left_out(found)
        return
    yield _what_was_sampled(found)
    yield from _about_queries(found)
    margin = max(max(o.recall.value - o.recall.low, o.recall.high - o.recall.value) for o in found.options)
    confidence = "99% confidence" + " for all options at once" * found.goal.has_queries
    few = ", as the queries are so few" * (found.queries < _FEW_QUERIES)
    eps = (
        f"eps is the largest relative error of {METRICS[found.distance].error_quantity}."
        if found.has_ratios
        else "Dot products have no meaningful ratios, so there is no eps; compress prints a bound on their error."
    )
    yield (
        f"Recall is the share of a query's {min(found.k, found.goal.stored - 1):,} nearest rows that a search finds, "
        f"to within {at_most(margin, 2)} at {confidence}{few}. {eps} Shared bytes (axes, scales, codebooks) are "
        "stored once."
    )
    if any(option.is_index for option in found.options):
        its_eps = ", and its eps is that of its decoded rows, with no certificate" * found.has_ratios
        yield (
            "The compact index is usually larger in all than compress, but it is the only lowdist option that stays "
            'small while it is searched and scans only part of the rows. "Beaten by" ignores that. Its recall is '
            f"that of its own search{its_eps}."
        )
    if any(option and option.family.startswith("reduce") for option in found.choices):
        yield "reduce was tried with a quick method or effort. Without those options it is slower, and often better."
    yield from _left_out(found)


def _what_was_sampled(found: Findings) -> str:
    goal, stand_ins = found.goal, f"{found.queries:,} other rows stood in for queries"
    if not goal.is_sampled:
        pairs = f"The worst pair is of all {found.pairs:,} pairs. " * found.has_ratios
        if goal.has_queries:
            return f"{pairs}All {goal.stored:,} rows were searched."
        return f"{pairs}Recall is from a sample: {goal.stored:,} rows were searched, and {stand_ins}."
    pairs = f", and {found.pairs:,} of the {pair_count(goal.rows):,} pairs" * found.has_ratios
    return (
        f"All figures are from a sample: {goal.stored:,} of the {goal.rows:,} rows{pairs}. "
        + f"{stand_ins}. " * (not goal.has_queries)
        + "More rows lie closer together, so on all of them the recall can be lower"
        + ", and the worst pair is usually worse" * found.has_ratios
        + f". A command that is given {'an eps or ' * found.has_ratios}a recall keeps that, with more bytes if need "
        "be; other options count as reaching the recall only with room to spare. The commands print their own figures."
    )


def _about_queries(found: Findings) -> Iterator[str]:
    if not found.goal.has_queries:
        yield (
            "The rows that stood in took no part in any fit. Queries of another kind can have a much lower recall, so "
            "give a sample of your own with --queries or queries=."
        )
        return
    yield (
        f"Of your queries, {found.tuning_queries:,} fitted the options and chose their sizes, and the recall is that "
        f"of {found.queries:,} others. An option of fixed size counts as reaching the recall only if the low end of "
        "its interval does. The commands get all of your queries, so their sizes can differ."
    )
    yield from filter(None, [copies_note(found.copy_share)])


def _left_out(found: Findings) -> Iterator[str]:
    for reason in dict.fromkeys(found.left_out.values()):
        yield f"Left out: {'; '.join(name for name, why in found.left_out.items() if why == reason)}. {reason}"
    if not found.has_faiss:
        yield "To compare faiss's quantisers too: pip install faiss-cpu"


def verdict(found: Findings) -> str:
    """Say which option is the smallest that reaches the recall, whether or not lowdist has a command for it."""
    choices, goal = found.choices, found.goal
    aim = f"recall {in_full(goal.recall)} {scope(found)}"
    enough = [option for option in found.options if goal.is_met_by(option)]
    best, plain = goal.smallest(enough), goal.smallest(option for option in enough if option.is_plain)
    if (
        best is None
        and goal.has_queries
        and any(o.recall.high >= goal.recall and not o.needs_originals for o in found.options)
    ):
        return f"Nothing that was tried is shown to reach {aim}, in fewer bytes. Give more queries, or ask for less."
    if best is None:
        return f"Nothing that was tried reaches {aim}, in fewer bytes. Keep the rows as they are, or ask for less."
    if best.family == ROUNDING:
        return (
            f"Plain rounding wins: nothing {'is shown to reach' if goal.has_queries else 'reaches'} {aim}, in fewer "
            f"bytes than {best.name}."
        )
    words = f"For {aim}, {_name_and_size(best, goal)} is the smallest{_why_not_advised(best, choices.smallest)}."
    if plain is None:
        return f"{words} No smaller plain vectors {'are shown to ' * goal.has_queries}reach it."
    if plain is best:
        return words
    if plain.family == ROUNDING:
        return f"{words} Among plain vectors, plain rounding wins: {_name_and_size(plain, goal)}."
    return f"{words} Among plain vectors it is {_name_and_size(plain, goal)}{_why_not_advised(plain, choices.plain)}."


def _name_and_size(option: Option, goal: Goal) -> str:
    return f"{option.name} ({'about ' * goal.is_sampled}{size_text(round(option.total_bytes(goal.rows)))} in all)"


def _why_not_advised(option: Option, chosen: Option | None) -> str:
    if option is chosen or option.is_index:  # An index that reaches the recall is always advised.
        return ""
    if option.family.startswith("compress"):
        return ", but with its header and labels the file would be no smaller than yours"
    return ", though lowdist has no command for it"


def steps(found: Findings) -> list[Step]:
    """Return a step for each advised option, with its command and all the needs that it meets."""
    plain, floats, every_distance, smallest, serving = found.choices
    fewest = found.goal.smallest(filter(None, (smallest, serving)))
    needs = [
        ("serving searches", serving),
        ("plain vectors for a store", plain),
        ("a store without int8, such as pgvector", floats if floats is not plain else None),
        ("keeping every distance", every_distance),
        ("the fewest bytes", fewest),
        ("the fewest bytes without an index", smallest if smallest is not fewest else None),
    ]
    advised = {option.name: option for _, option in needs if option}
    return [
        Step(
            f"For {', and for '.join(need for need, met in needs if met is option)}: {_summary(found, option)}", command
        )
        for option in advised.values()
        if (command := option.command)
    ]


def _summary(found: Findings, option: Option) -> str:
    eps = "" if option.is_index or option.eps is None else f", eps {at_most(option.eps, 3)}"
    figures = (
        f"{option.name}. {'On the sample, ' * found.goal.is_sampled}{_bytes(option.row_bytes)} bytes a row{eps}, "
        f"recall {at_least(option.recall.value, 3)} {scope(found)}."
    )
    if not option.is_index or found.goal.has_queries:
        return figures
    how = "--queries" if "--compact" in (option.command or "") else "queries="
    return (
        f"{figures} If your queries are unlike the rows, their recall can be much lower, so add a sample of them with "
        f"{how}."
    )


def format_advice(found: Findings) -> str:
    paragraphs = [heading(found)]
    if found.options:
        paragraphs.append("\n".join(table(found).lines()))
    paragraphs += ["\n".join(fill(f"- {note}", _TEXT_WIDTH, subsequent_indent="  ") for note in notes(found))]
    paragraphs.append(fill(verdict(found), _TEXT_WIDTH))
    paragraphs += [f"{fill(step.purpose, _TEXT_WIDTH)}\n  {step.command}" for step in steps(found)]
    return "\n\n".join(filter(None, paragraphs))
