"""Text that can be cut into cells with numbers among them, and yet is no table of points."""

import re

from lowdist.formats.common.numerals import is_word
from lowdist.formats.options import ReadOptions
from lowdist.formats.tables.sheet import Sheet, Table
from lowdist.inputs.tables.head import Head, Holds
from lowdist.inputs.tables.point_roles import Roles
from lowdist.inputs.tables.positions import called
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, quoted

# A number with a piece of the syntax around it: the delimiter has cut through a list, or through name=value.
_FRAGMENT = re.compile(r"""[^\])}]*[\[({]\s*[-+]?[0-9.][-+0-9.eE]*|[-+]?[0-9.][-+0-9.eE]*\s*[\])}][^\[({]*""")
_GLUED = re.compile(
    r"""[-+]?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?[,;]|.*[\s,;|=:]\s*[-+]?[0-9]*\.[0-9]{3,}([eE][-+]?[0-9]+)?"""
)
_RECORD_TAG = re.compile(r"[a-z]{1,2}|ATOM|HETATM|(VERTEX|EDGE)\w*")
_FEWEST_UNDER_PROSE = 5  # Rows, where more lines of prose stand above them.
_LOOKED_AT, _LETTERS = 50, 200  # Cells, and the end of each.


def refuse_misfits(head: Head, roles: Roles, options: ReadOptions, *, is_plain: bool) -> None:
    """Naming the columns overrules this."""
    if options.columns is not None or head.columns[roles.features[0]].holds is Holds.VECTORS:
        return
    for c, column in enumerate(head.columns):
        cells = [cell[-_LETTERS:] for cell in column.cells[:_LOOKED_AT]] if column.holds is Holds.TEXT else []
        cut = [cell for cell in cells if _FRAGMENT.fullmatch(cell) or (not head.is_named and _GLUED.fullmatch(cell))]
        if 2 * len(cut) > len(cells):
            raise InputError(
                f"{head.source}: {called(c, head.names)} has cells such as {quoted(cut[0][-40:])}, whose numbers would "
                "be lost. Give the right --delimiter or --format, or name the features with --columns."
            )
    tags = head.columns[0].cells if head.columns[0].holds is Holds.TEXT else ()
    are_tags = len(tags) > 2 * len(set(tags)) and len(set(tags)) <= 4 and all(map(_RECORD_TAG.fullmatch, tags))
    if is_plain and not head.is_named and options.label is None and are_tags:
        raise InputError(
            f"{head.source} has lines that start with {quoted(tags[0])}, like the records of a mesh or a graph. "
            "Name its --format; or if that column labels points, give --label 0."
        )


def require_a_table(sheet: Sheet, table: Table) -> None:
    """A line or two of words and numbers at the end of other text is no table."""
    above = [row for row in sheet.head if row.line < table.body[0].line]
    prose = [row for row in above[: -1 if table.names else None] if not row.cells[0].startswith(("#", "%", "//"))]
    words = sum(map(is_word, table.body[0].cells))
    is_lone = len(table.body) == 1 and not table.names and words > (2 if not above else 0)
    if sheet.options.columns is None and (is_lone or len(table.body) < min(len(prose), _FEWEST_UNDER_PROSE)):
        raise InputError(
            f"{sheet.path} looks like text, of which only {counted(len(table.body), 'line')} from line "
            f"{table.body[0].line} would make a table. Give --columns if that is so, or --kind strings to "
            "compare its lines."
        )
