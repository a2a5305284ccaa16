"""Documents in the form in which they are stored, and the checks that they will come back unchanged."""

import json
import math
import reprlib
import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

from langchain_core.documents import Document

from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted

_MAX_DEPTH = 100  # It also stops the check of a list that holds itself.


class Record(NamedTuple):
    id: str
    text: str
    metadata: str  # JSON

    def document(self) -> Document:
        return Document(id=self.id, page_content=self.text, metadata=json.loads(self.metadata))


def _check_text(text: object, place: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"{place} must be text, not {reprlib.repr(text)}.")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise InputError(
            f"{place} is not valid Unicode: it has the surrogate {text[error.start]!r}. Remove or replace that."
        ) from None
    return text


def check_json(value: object, place: str, depth: int = 0) -> None:
    """Refuse a value that JSON would change. Types must match exactly, as a subclass would come back as its base."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{place} is nested more than {_MAX_DEPTH} deep, or holds itself. Flatten it.")
    if type(value) is dict:
        for key, item in value.items():
            if type(key) is not str:
                raise InputError(f"{place} has the key {key!r}, and JSON has only keys of type str. Convert it.")
            check_json(item, f"{place}[{_check_text(key, f'A key of {place}')!r}]", depth + 1)
    elif type(value) is list:
        for at, item in enumerate(value):
            check_json(item, f"{place}[{at}]", depth + 1)
    elif type(value) is str:
        _check_text(value, place)
    elif not (value is None or type(value) in (bool, int) or (type(value) is float and math.isfinite(value))):
        raise InputError(
            f"{place} is the {type(value).__name__} {reprlib.repr(value)}, which JSON cannot hold unchanged. "
            "Convert it to a str, int, finite float, bool, None, list or dict."
        )


def listed(values: Iterable[Any], name: str) -> list[Any]:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {reprlib.repr(values)}. Put a single one in brackets.")
    return list(values)


def check_texts(texts: Iterable[str], name: str) -> list[str]:
    return [_check_text(text, f"{name}[{at}]") for at, text in enumerate(listed(texts, name))]


def _one_each(values: Iterable[Any] | None, name: str, count: int) -> list[Any]:
    found = [None] * count if values is None else listed(values, name)
    if len(found) != count:
        raise InputError(f"{name} has a length of {len(found):,}, for {counted(count, 'text')}. Give one for each.")
    return found


def to_records(
    texts: Iterable[str], metadatas: Iterable[dict[str, Any] | None] | None, ids: Iterable[str | None] | None
) -> list[Record]:
    """Check new documents, and give a random id to each that has none."""
    contents, records = listed(texts, "texts"), []
    given = zip(
        _one_each(ids, "ids", len(contents)), contents, _one_each(metadatas, "metadatas", len(contents)), strict=True
    )
    for at, (id_, text, metadata) in enumerate(given):
        id_ = "" if id_ is None else _check_text(id_, f"ids[{at}]")
        name = f"Document {id_!r}" if id_ else f"Document {at} (counting from 0)"
        if not isinstance(metadata, dict | None):
            raise InputError(f"{name}: metadata must be a dict, not {reprlib.repr(metadata)}.")
        check_json(metadata := dict(metadata or {}), f"{name}: metadata")
        stored = json.dumps(metadata, ensure_ascii=False, separators=(",", ":"))
        records.append(Record(str(id_ or uuid.uuid4()), _check_text(text, f"{name}: the content"), stored))
    return records
