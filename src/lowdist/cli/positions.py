"""Lists of positions on the command line."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from lowdist.runtime.errors import InputError

if TYPE_CHECKING:
    from lowdist.runtime.memory import Array


def parse_positions(text: str, count: int, source: Path, flag: str) -> "Array":
    import numpy as np

    ranges = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,18})(?:-([0-9]{1,18}))?\s*", part)
        if match is None or (last := int(match[2] or match[1])) < int(match[1]):
            raise InputError(f"{flag} takes positions and rising ranges, as in 7,0-99; not {part!r}.")
        if last >= count:
            raise InputError(f"{flag} asks for row {last}, but {source} has the rows 0 to {count - 1}.")
        ranges.append(np.arange(int(match[1]), last + 1))
    return np.concatenate(ranges)
