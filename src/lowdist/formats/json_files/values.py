"""What a JSON value is like."""

from collections.abc import Iterable, Iterator
from itertools import islice

from lowdist.formats.json_files.parsing import Numbers, Value
from lowdist.inputs.tables.names import VECTOR

SAMPLE = 200  # Items of a list that show what it holds: more misjudges fewer, and delays all.
LONGEST_NAME = 1000  # Under a longer one an object stays whole, as each of its fields would repeat it.


def is_list(value: Value) -> bool:
    return isinstance(value, list | Numbers)


def as_list(value: Value) -> list[Value]:
    return value.tolist() if isinstance(value, Numbers) else list(value)


def is_number(value: Value) -> bool:
    return type(value) in (int, float)


def sample(items: Iterable[Value]) -> list[Value]:
    return list(islice((item for item in items if item is not None and item != []), SAMPLE))


def mostly(flags: Iterable[bool]) -> bool:
    found = list(flags)
    return 2 * sum(found) >= len(found) > 0


def is_vector(value: Value) -> bool:
    """Or meant as one: a null or a stray word in it is a fault to name."""
    if not isinstance(value, list):
        return isinstance(value, Numbers)
    return mostly(isinstance(item, int | float) for item in sample(value))


def is_matrix(value: Value) -> bool:
    return isinstance(value, list) and mostly(map(is_vector, sample(value)))


def is_records(value: Value) -> bool:
    return isinstance(value, list) and mostly(isinstance(item, dict) for item in sample(value))


def is_sparse(value: Value) -> bool:
    return isinstance(value, dict) and "indices" in value and "values" in value


def names_a_vector(name: str) -> bool:
    return bool(VECTOR.fullmatch(name)) or name.rpartition(".")[2] == "values"


def fields(record: dict[str, Value], prefix: str = "") -> Iterator[tuple[str, Value]]:
    """Through nested objects, under dotted names."""
    for key, value in record.items():
        if type(value) is dict and value and not is_sparse(value) and len(prefix) + len(key) < LONGEST_NAME:
            yield from fields(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def has_vector(record: Value, *, by_name: bool = False) -> bool:
    return isinstance(record, dict) and any(
        (is_vector(value) or is_sparse(value)) and (not by_name or names_a_vector(name))
        for name, value in fields(record)
    )


def plain(value: Value) -> Value:
    """As json.loads gives it."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(plain, value))
    return value.tolist() if isinstance(value, Numbers) else value
