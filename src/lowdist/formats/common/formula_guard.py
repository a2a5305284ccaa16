"""Keeping labels as text in a spreadsheet, which would run `=1+1` as a formula."""

import re

# Heads guarded labels where the other columns keep their own names, and so do not show the file to be ours.
GUARDED_LABEL = "label (guarded)"

# A spreadsheet may drop blanks and control characters first, and may take the full-width signs for the usual ones.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|[\s\x00-\x1f\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")


def guarded(label: str) -> str:
    """Put an apostrophe before what could start a formula. `unguarded` undoes exactly this."""
    return "'" + label if _FORMULA.match(label) and not _SIGNED_NUMBER.fullmatch(label) else label


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and guarded(cell[1:]) == cell else cell


def coordinate_names(dim: int, *, labelled: bool) -> list[str]:
    """The header that lowdist writes, by which it also knows its own files."""
    return ["label"] * labelled + [f"x{c + 1}" for c in range(dim)]
