"""Keys whose encoding nobody named. Other cells of their lines may hold any bytes."""

import re

import numpy as np

from lowdist.formats.streams.tally import Tally
from lowdist.inputs.types import ArrowColumn
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note


class Decoder:
    """The first key that is not ASCII decides between UTF-8 and Windows-1252, however late it comes."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._encoding: str | None = None

    def text(self, cells: ArrowColumn, places: Array) -> ArrowColumn:
        """Null for a cell that is invalid, and to be skipped."""
        import pyarrow as pa
        from pyarrow import compute

        if np.frombuffer(cells.buffers()[2] or b"", np.uint8).max(initial=0) < 128:
            return cells.view(pa.string())
        if self._encoding != "cp1252":
            try:
                text = cells.cast(pa.string())
            except pa.ArrowInvalid:
                pass
            else:
                if self._encoding is None and compute.string_is_ascii(text).false_count:
                    self._encoding = "utf-8"
                return text
        return pa.array(map(self.cell, cells.to_pylist(), places), pa.string())

    def cell(self, cell: bytes, place: int) -> str | None:
        if cell.isascii():
            return cell.decode()
        # Long runs of high bytes, as in Cyrillic and Chinese, rule out a Western code page.
        encoding = "utf-8" if is_utf8(cell) else None if re.search(rb"[\x80-\xff]{4}", cell) else "cp1252"
        if encoding and self._encoding in (None, encoding) and "\ufffd" not in cell.decode(encoding, "replace"):
            if self._encoding is None and encoding == "cp1252":
                name = self._tally.name
                note(f"{name} is not UTF-8, so it was read as Windows-1252. If keys look wrong, give --encoding.")
            self._encoding = encoding
            return cell.decode(encoding)
        if encoding == "utf-8" and self._encoding != "cp1252":
            return cell.decode()
        known = "Windows-1252, as earlier keys are" if self._encoding == "cp1252" else "UTF-8"
        self._tally.invalid(place, f"the key is not in {known} (name the encoding with --encoding)")
        return None


def is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeError:
        return False
    return True


def readable(text: bytes) -> str:
    return text.decode("utf-8" if is_utf8(text) else "cp1252", "replace")
