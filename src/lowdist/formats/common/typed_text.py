"""Taking a column of text as numbers where nothing is lost by it."""

from contextlib import suppress

from lowdist.inputs.types import ArrowColumn


def typed(cells: ArrowColumn) -> ArrowColumn:
    """Numbers if every cell is written as its number would be, so `007` and `1.10` stay text. Empty ones are null."""
    import pyarrow as pa
    from pyarrow import compute

    filled = compute.if_else(compute.equal(cells, ""), None, cells)
    whole = compute.all(compute.match_substring_regex(filled, r"^-?[0-9]+$")).as_py()
    with suppress(pa.ArrowInvalid):
        numbers = filled.cast(pa.int64() if whole else pa.float64())
        plain = filled if whole else compute.replace_substring_regex(filled, r"\.0$", "")
        same = compute.and_(compute.equal(numbers.cast(pa.string()), plain), compute.is_finite(numbers))
        if compute.all(same).as_py():
            return numbers
    return cells
