"""Text that can be cut into cells with numbers among them, and yet is no table of points."""

import re

from lowdist.formats.options import ReadOptions
from lowdist.inputs.tables.head import Head, Holds
from lowdist.inputs.tables.point_roles import Roles
from lowdist.inputs.tables.positions import called
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted

# A number with a piece of the syntax around it: the delimiter has cut through a list, or through name=value.
_FRAGMENT = re.compile(r"""[^\])}]*[\[({]\s*[-+]?[0-9.][-+0-9.eE]*|[-+]?[0-9.][-+0-9.eE]*\s*[\])}][^\[({]*""")
_GLUED = re.compile(
    r"""[-+]?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?[,;]|.*[\s,;|=:]\s*[-+]?[0-9]*\.[0-9]{3,}([eE][-+]?[0-9]+)?"""
)
_RECORD_TAG = re.compile(r"[a-z]{1,2}|ATOM|HETATM|(VERTEX|EDGE)\w*")
_LOOKED_AT = 50


def refuse_misfits(head: Head, roles: Roles, options: ReadOptions, *, is_plain: bool) -> None:
    """Naming the columns overrules this."""
    if options.columns is not None or head.columns[roles.features[0]].holds is Holds.VECTORS:
        return
    for c, column in enumerate(head.columns):
        cells = column.cells[:_LOOKED_AT] if column.holds is Holds.TEXT else ()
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
