"""Turning what an index returned, in any of its usual containers, into a list of ids for each query."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from math import isfinite
from os import PathLike
from typing import Any
from uuid import UUID

import numpy as np

from lowdist.evaluation.answers.ids import IdLists
from lowdist.evaluation.answers.tables import (
    Context,
    Table,
    by_query,
    group_table,
    has_role,
    id_column,
    is_list,
)
from lowdist.inputs.arrays import Rows
from lowdist.inputs.tables.frames import as_frame
from lowdist.inputs.types import Label, Unchecked
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, quoted
from lowdist.runtime.progress import task
from lowdist.search.labels import is_hashable
from lowdist.search.results import Neighbors


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | bytes) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0


def _listed(values: Unchecked, place: str) -> list[Any]:
    """Return the items of an array, a tensor, a column or any other iterable as Python values."""
    if isinstance(values, np.ndarray) and values.dtype in (np.float16, np.float32):
        exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
        if (np.abs(values[np.isfinite(values)]) > exact).any():
            raise InputError(f"{place} holds {values.dtype}, in which ids of that size are rounded. Give integers.")
    convert = next(filter(None, (getattr(values, name, None) for name in ("to_pylist", "tolist", "to_list"))), None)
    return list(convert() if convert else values)


def _without_distances(found: Unchecked, context: Context, least_ndim: int) -> Unchecked:
    """Take the ids from `Neighbors`, or from a pair of distances and ids in either order, as faiss and hnswlib give."""
    if isinstance(found, Neighbors):
        return found.labels if context.wants_labels else found.indices
    if isinstance(found, tuple) and len(found) == 2 and all(getattr(part, "ndim", 0) >= least_ndim for part in found):
        ids = [part for part in found if "float" not in str(part.dtype)]
        if len(ids) == 1 and found[0].shape == found[1].shape:
            return ids[0]
    return found


def _as_table(found: Unchecked, name: str) -> Table | None:
    """Return the columns of a data frame, or of a list of records."""
    if isinstance(found, list) and found and all(isinstance(row, Mapping) for row in found):
        keys = list(dict.fromkeys(key for row in found for key in row))
        return Table(list(map(str, keys)), [[row.get(key) for row in found] for key in keys])
    is_frame = len(getattr(found, "shape", ())) == 2 or hasattr(found, "collect_schema")
    if not is_frame or not (frame := as_frame(found, name)):
        return found if isinstance(found, Table) else None
    columns = frame.head.columns
    # An index is a column like any other only if its name gives it a role.
    names = ["" if column.is_index and not has_role(column.name) else column.name for column in columns]
    return Table(names, [frame.values(c) for c in range(len(columns))])


def _check_id(value: Unchecked, place: str, context: Context) -> Label:
    """Return an id as a plain value, or None for padding."""
    if isinstance(value, tuple | list) and len(value) == 1:  # A row from a database cursor.
        value = value[0]
    if getattr(value, "ndim", 1) == 0:
        value = value.item()
    if value is None or type(value).__name__ == "NAType" or (isinstance(value, float) and value != value):
        return None
    if isinstance(value, bool):
        raise InputError(f"{place} holds {value}, as a mask does. Give the ids of the rows that were found.")
    if isinstance(value, float) and not (isfinite(value) and value.is_integer()):
        raise InputError(f"{place} holds {value!r}, which looks like a distance. Give the ids of the rows instead.")
    if isinstance(value, float) and abs(value) > 2**53:
        raise InputError(f"{place} holds the float {value!r}, in which an id is rounded. Give integers or texts.")
    has_distance = isinstance(value, tuple) and any(isinstance(part, float) for part in value)
    may_be_label = context.wants_labels and is_hashable(value) and not has_distance
    if may_be_label or isinstance(value, str | int | float | bytes | UUID | Decimal):
        return value
    raise InputError(
        f"{place} holds {repr(value)[:80]}, which is not an id. Give only the id of each row that was found."
    )


def _ids_of(answer: Unchecked, place: str, context: Context) -> list[Label]:
    """Return one query's ids."""
    answer = _without_distances(answer, context, 1)
    if table := _as_table(answer, place):
        answer = table.columns[id_column(table, context, [c for c, name in enumerate(table.names) if name])]
    elif isinstance(answer, Mapping):
        raise InputError(f"{place} is a dict, in which the ids cannot be told from the rest. Give a list of ids.")
    if answer is None or (isinstance(answer, float) and answer != answer):
        return []
    ids = [answer] if _is_scalar(answer) else _listed(answer, place)
    if len(ids) == 1 and is_list(ids[0]):  # A batch of one query.
        ids = _listed(ids[0], place)
    return [one if type(one) in (int, str) else _check_id(one, place, context) for one in ids]


def _group_mapping(found: Mapping[Any, Any], context: Context) -> Sequence[Any]:
    """A dict holds either columns, or an answer for each query."""
    columns = {str(name): own for name, own in found.items() if has_role(str(name)) and not _is_scalar(own)}
    if not columns or set(found) <= set(context.query_labels or ()):  # A query may be a word such as "index".
        return by_query(list(found), list(found.values()), context)
    cells = [list(own.values()) if isinstance(own, Mapping) else _listed(own, context.name) for own in columns.values()]
    if len(set(map(len, cells))) > 1:
        raise InputError(f"{context.name} has lists of different lengths under {', '.join(map(quoted, columns))}.")
    return group_table(Table(list(columns), cells), context)


def _group(found: Unchecked, context: Context) -> Sequence[Any]:
    found = _without_distances(found, context, 2)
    if isinstance(found, str | PathLike):
        raise InputError(f"{context.name} is a path. Load the answers first, or use the command `lowdist evaluate`.")
    if table := _as_table(found, context.name):
        return group_table(table, context)
    if isinstance(found, Mapping):
        return _group_mapping(found, context)
    if _is_scalar(found) or sparse.issparse(found) or isinstance(found, set | frozenset):
        raise InputError(
            f"{context.name} must hold a list of ids for each query, and not be of type {type(found).__name__}. For "
            "an index, give what its search returned, or a function that searches it for one query."
        )
    answers = _listed(found, context.name)
    is_one_answer = context.queries == 1 and all(map(_is_scalar, answers))
    return [answers] if is_one_answer else answers


def _require_one_each(answers: Sequence[Any], context: Context) -> None:
    if len(answers) == context.queries:
        return
    advice = "Give a row of ids for each query, in their order; or a table with the columns query and id."
    if len(answers) and is_list(answers[0]) and len(answers[0]) == context.queries:
        advice = f"It has {context.queries:,} columns, so it may be transposed. Give a row for each query."
    raise InputError(
        f"{context.name} has {counted(len(answers), 'row')}, but the number of queries is {context.queries:,}. {advice}"
    )


def _place(query: int, context: Context) -> str:
    label = "counting from 0" if context.query_labels is None else quoted(context.query_labels[query])
    return f"query {query} ({label})"


def read_found(found: Unchecked, context: Context) -> IdLists:
    """Return the ids in answers that the user collected."""
    answers = _group(found, context)
    _require_one_each(answers, context)
    places = (f"{context.name}: the answer to {_place(query, context)}" for query in range(len(answers)))
    return [_ids_of(answer, place, context) for answer, place in zip(answers, places, strict=True)]


def ask(search: Callable[[Any], Any], queries: Rows, context: Context) -> IdLists:
    """Call the user's function with each query in turn, on this thread, since a connection may not be shared."""
    lists = []
    with task("Asking the index", context.queries) as advance:
        for query in range(context.queries):
            place = _place(query, context)
            try:
                # It gets a copy, as some stores scale a query in place.
                answer = search(queries[[query]] if sparse.issparse(queries) else np.array(queries[query]))
                lists.append(_ids_of(answer, f"The answer to {place}", context))  # A generator runs only here.
            except Exception as error:
                error.add_note(f"This happened while lowdist.evaluate asked your function for {place}.")
                raise
            advance(1)
    return lists
