"""All of a file's vectors in one value, as Base64, bytes or a flat list, with their size or their records beside it."""

import re
from itertools import islice
from pathlib import Path

from lowdist.formats.json_files import values as like
from lowdist.formats.json_files.values import Numbers, Value
from lowdist.formats.json_files.wrappers import declared_shape, decoded, shaped
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted

_ALL_VECTORS = re.compile(r"(?i).*(matrix|embeddings|vectors|embs|vecs)([_ .-].*)?")
_WIDTH = re.compile(r"(?i)(.*_|n|embedding|vector)?(dims?|dimensions?|dimensionality)|d|(embedding|vector)_?size")


def unpacked(path: Path, document: dict[str, Value], only: str | None = None) -> dict[str, Value]:
    """The object with a list of vectors in place of each value that packs several, or `only` of one."""
    keys = islice(document, like.MOST_WALKED) if only is None else [only]
    return document | {key: rows for key in keys if (rows := _rows(path, key, document[key], document)) is not None}


def _rows(path: Path, key: str, value: Value, beside: dict[str, Value]) -> list[Value] | None:
    is_named = bool(_ALL_VECTORS.fullmatch(key))
    if isinstance(value, list) and (arrays := like.with_typed_arrays(key, value)) is not value:
        return list(arrays)
    is_coded = isinstance(value, bytes | str) and like.may_be_encoded(value)
    is_typed = like.is_typed_array(value)
    if not (is_coded or ((is_named or key == "data") and (is_typed or like.is_vector(value)))):
        return None
    if is_coded and not is_named and len(value) < like.SUREST_LETTERS:
        return None
    if like.names_a_vector(key) and not is_named:  # One record's own.
        return None
    counts = {
        len(items)
        for name, items in beside.items()
        if name != key and (like.is_records(items) or (like.is_list(items) and name in (*like.LABEL_KEYS, "texts")))
    } - {0}
    shape = declared_shape(beside)
    widths = {size for name, size in beside.items() if _WIDTH.fullmatch(name) and type(size) is int and size > 0}
    width = shape[-1] if shape and len(shape) <= 2 else widths.pop() if len(widths) == 1 else None
    if not (width or (len(counts) == 1 and (is_named or is_coded))):
        return None
    if is_coded:
        numbers = decoded(value, beside)
        if numbers is None and not (is_named or width):
            return None
        if numbers is None:
            raise InputError(
                f"{path}: {quoted(key)} seems to hold the vectors, but its bytes do not look like float32. Name their "
                'type beside it, as in "dtype": "float16", or write them as lists of numbers.'
            )
        value = Numbers.of(numbers)
    flat = list(value.values()) if is_typed else value
    count = len(flat) // width if width else min(counts)
    if not is_coded and not is_typed and (len(flat) == count or count == 1):  # A column, or one vector.
        return None
    if not count or len(flat) % (width or count) or (counts and count not in counts):
        rows = f"{min(counts):,} rows" if counts else "rows"
        raise InputError(
            f"{path}: {quoted(key)} has {len(flat):,} numbers, which do not make {rows}"
            f"{f' of {width:,}' if width else ''}. Export it again, or choose other rows with --key."
        )
    return [flat] if count == 1 else list(shaped(flat, [count, len(flat) // count]))
