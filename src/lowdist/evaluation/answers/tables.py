"""Answers in named columns, from a data frame or a file: which column is which, and which query each row is for.

A *long* table has a row for each neighbour. A *wide* one has a row for each query and a column for each rank. A third
kind has a row for each query, and its ids as a list in one column.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lowdist.evaluation.answers.ids import UNKNOWN, LabelLookup, are_labels, numbered_position, whole_number
from lowdist.inputs.tables.head import column_position, format_list
from lowdist.inputs.types import Label, Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, note, quoted, report_read

# These match names in lower case, without blanks and punctuation.
_QUERY_ID = re.compile(r"(q|query)(id|no|nr|num|number|index|idx|pos|position|label|key)")
_QUERY = re.compile(r"q|query|queries|queryname")
_POSITION = re.compile(r"index|indices|indexes|idx|positions?|pos")
_ID = re.compile(
    r"(nn|neighbou?rs?|doc|document|item|point|row|result|hit|match|chunk|corpus|found|answer)?ids?|labels?|keys?"
    r"|neighbou?rs?|nn|nearest|found|results?|hits|matches|points|answers?|arrayagg"
)
_RANK = re.compile(r"rank|rn|rownumber|ordinality")
_DISTANCE = re.compile(r"dist(ance)?s?")
_FIGURE = re.compile(r"(dist(ance)?s?|scores?|sim(ilarity|ilarities)?|d)[0-9]*")
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})")


class Table(NamedTuple):
    """Columns of Python values. One without a name holds a frame's index."""

    names: Sequence[str]
    columns: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Context:
    """What is known about the queries and the rows when the answers are read."""

    queries: int
    query_labels: Labels | None = None
    wants_labels: bool = False  # If the answers give both labels and positions.
    name: str = "found"  # What messages call the answers.
    is_command: bool = False
    query_column: str | None = None
    id_column: str | None = None

    def option(self, name: str, value: object) -> str:
        return f"{'-' if len(name) == 1 else '--'}{name} {value}" if self.is_command else f"{name}={value!r}"


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _named(names: Sequence[str], *patterns: re.Pattern[str]) -> list[int]:
    """Return the columns that match the first pattern that any does."""
    matches = ([c for c, name in enumerate(names) if pattern.fullmatch(_plain(name))] for pattern in patterns)
    return next(filter(None, matches), [])


def has_role(name: str) -> bool:
    return bool(_named([name], _QUERY_ID, _QUERY, _ID, _POSITION, _RANK, _DISTANCE))


def names_queries(name: str) -> bool:
    return bool(_named([name], _QUERY_ID, _QUERY))


def numbered_columns(names: Sequence[str]) -> list[int]:
    """Return the columns of a wide table, such as n1, n2 and n3, in that order, if there is just one series."""
    series: dict[str, list[tuple[int, int]]] = {}
    for c, name in enumerate(names):
        if (found := _NUMBERED.fullmatch(_plain(name))) and not _FIGURE.fullmatch(found[0]):
            series.setdefault(found[1], []).append((int(found[2]), c))
    if len(series) != 1:
        return []
    numbers, columns = zip(*sorted(*series.values()), strict=True)
    return list(columns) if numbers[0] <= 1 and all(b == a + 1 for a, b in pairwise(numbers)) else []


def is_list(cell: object) -> bool:
    return isinstance(cell, list | np.ndarray)


def id_column(table: Table, context: Context, candidates: Sequence[int]) -> int:
    """Return the one of the `candidates` that holds the ids."""
    names = [name if c in candidates else "" for c, name in enumerate(table.names)]
    found = _named(names, _ID, _POSITION)
    if not context.wants_labels and all(names[c] in ("label", "labels") for c in found):  # As `lowdist search` writes.
        found = _named(names, _POSITION) or found
    if len(found) > 1:  # A column called label beside one called id is a class.
        found = [c for c in found if not _plain(names[c]).startswith("label")] or found
    found = found or [c for c in candidates if not _named([names[c]], _FIGURE, _RANK)]
    if len(found) != 1:
        advice = (
            "Name them with --id-column and --query-column."
            if context.is_command
            else "Call that column 'id', and the one that names the query 'query'."
        )
        raise InputError(
            f"{context.name} has the columns {format_list(list(map(quoted, table.names)))}, and it is not clear which "
            f"holds the ids that were found. {advice}"
        )
    return found[0]


def _roles(table: Table, context: Context) -> tuple[int | None, list[int]]:
    """Return the column that names the query, if there is one, and those of the ids."""
    names = table.names
    query, chosen = (
        None if given is None else column_position(context.name, given, names, len(names))
        for given in (context.query_column, context.id_column)
    )
    if query is None:
        query = next((c for c in _named(names, _QUERY_ID, _QUERY) if c != chosen), None)
    others = [c for c, name in enumerate(names) if c != query and name and not names_queries(name)]
    lists = [c for c in others if any(map(is_list, table.columns[c][:100])) and not _named([names[c]], _FIGURE)]
    wide = [others[at] for at in numbered_columns([names[c] for c in others])]
    if chosen is not None:
        ids = [chosen]
    elif len(wide) > 1 and not lists:
        ids = wide
    else:
        ids = [id_column(table, context, lists or others)]
    if query is None and (ids[0] in lists or len(ids) > 1):  # The row is a query, so its own id is the query's.
        query = next((c for c in others if c not in ids and _plain(names[c]) in ("id", "label")), None)
    if query is None and "" in names and context.query_labels is not None:
        index = list(map(str, table.columns[names.index("")]))
        if index != list(map(str, range(len(index)))) and set(index) <= set(map(str, context.query_labels)):
            query = names.index("")
    return query, ids


def query_positions(keys: Sequence[Label], context: Context) -> list[int]:
    """Return the query that each key names: by its label, by its position, or by its position counted from 1."""
    count, labels = context.queries, context.query_labels
    if any(is_list(key) or isinstance(key, dict) for key in keys):
        raise InputError(
            f"{context.name} has lists in its column of queries. Name each query by its label or position."
        )
    distinct = list(dict.fromkeys(keys))
    lookup = None if labels is None else LabelLookup(labels, distinct, "Queries")
    numbers = set(map(whole_number, distinct))
    first = int(count in numbers and 0 not in numbers)
    found = {key: numbered_position(key, count, first) for key in distinct}
    meant = f"The queries have no labels, so they are numbered from 0 to {count - 1:,}, or from 1 to {count:,}."
    if lookup and (all(key in lookup for key in distinct) or UNKNOWN in found.values()):
        if are_labels(distinct, lookup, count):
            found, first = {key: lookup.position(key) for key in distinct}, 0
        meant = f"No query has that label, and there are {count:,}."
    elif found and not first and not {0, count} & numbers and UNKNOWN not in found.values():
        note(f"{context.name} names neither query 0 nor query {count}. Its queries were taken to be counted from 0.")
    for key, position in found.items():
        if position == UNKNOWN:
            raise InputError(f"{context.name} has answers for the query {quoted(key)}. {meant}")
    if first:
        note(f"{context.name} numbers its queries from 1, so its query 1 was taken for the first.")
    return [found[key] for key in keys]


def by_query(keys: Sequence[Label], answers: Sequence[Any], context: Context) -> list[Any]:
    """Put whole answers in the order of the queries. A query that is not named has found nothing."""
    found: dict[int, Any] = {}
    for key, position, answer in zip(keys, query_positions(keys, context), answers, strict=True):
        if position in found:
            raise InputError(f"{context.name} has two answers for the query {quoted(key)}. Give one for each query.")
        found[position] = answer
    return [found.get(position, []) for position in range(context.queries)]


def _rank_order(table: Table, context: Context, queries: Sequence[int]) -> Sequence[int]:
    """Return the rows of a long table with each query's best first. That matters if only the first k count."""
    rank = _named(table.names, _RANK)
    if not (found := rank or _named(table.names, _DISTANCE)):
        return range(len(queries))
    try:
        cells = table.columns[found[0]]
        values = np.array([cell.replace(",", ".") if isinstance(cell, str) else cell for cell in cells], np.float64)
    except (TypeError, ValueError):
        note(
            f"{context.name}: column {quoted(table.names[found[0]])} is not all numbers, so the rows keep their order."
        )
        return range(len(queries))
    given = np.argsort(queries, kind="stable")
    steps = np.diff(values[given])[np.diff(np.take(queries, given)) == 0]
    # Some libraries call a similarity a distance. It falls within every answer.
    return list(given if not rank and (steps <= 0).all() else np.argsort(values, kind="stable"))


def group_table(table: Table, context: Context) -> Sequence[Any]:
    """Return an answer for each query, or for each row if no column names the queries."""
    query, ids = _roles(table, context)
    names, cells = table.names, table.columns[ids[0]]
    source = f"column {quoted(names[ids[0]])}" if len(ids) == 1 else f"{len(ids):,} columns"
    order = "in the order of the queries" if query is None else f"queries from column {quoted(names[query])}"
    report_read(context.name, f"{counted(len(cells), 'row')}; ids from {source}; {order}")
    if len(ids) > 1:
        cells = [list(row) for row in zip(*(table.columns[c] for c in ids), strict=True)]
    if query is None:
        return cells
    if any(map(is_list, cells)):
        return by_query(table.columns[query], cells, context)
    queries = query_positions(table.columns[query], context)
    answers: list[list[Label]] = [[] for _ in range(context.queries)]
    for row in _rank_order(table, context, queries):
        answers[queries[row]].append(cells[row])
    return answers
