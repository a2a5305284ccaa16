"""Giving PyArrow CSV text in memory of its own.

PyArrow reads ahead on threads that outlive an error. If one of them calls a Python file or codec, or frees a
Python buffer, while the interpreter ends, the process hangs or aborts. So Python reads, and PyArrow only parses.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from lowdist.formats.common.arrow_types import ArrowStream
from lowdist.formats.common.text import LONGEST_LINE
from lowdist.runtime.compiler.kernels import kernel
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, size_text

_PIECE = 1 << 22  # Bytes: more saves calls to PyArrow, and takes memory.
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'


def arrow_stream(chunks: Iterable[bytes]) -> ArrowStream:
    import pyarrow as pa

    copy = pa.BufferOutputStream()
    for chunk in chunks:
        copy.write(chunk)
    return pa.BufferReader(copy.getvalue())


def whole_records(chunks: Iterable[bytes], delimiter: str, name: str) -> Iterator[bytes]:
    """Join chunks of whole lines into pieces that do not end inside quotes, so that each can be parsed alone."""
    waiting: list[bytes] = []
    size = 0
    for chunk in chunks:
        waiting.append(chunk)
        size += len(chunk)
        if size >= _PIECE:
            text = b"".join(waiting)
            end = _last_record_end(np.frombuffer(text, np.uint8), ord(delimiter)) if b'"' in text else len(text)
            if end:
                yield text[:end]
            waiting, size = [text[end:]], 0
            if len(text) - end > LONGEST_LINE:
                raise InputError(f"{name} has a cell of over {size_text(LONGEST_LINE)}. Is a quote left open?")
    if text := b"".join(waiting):
        yield text


@kernel
def _last_record_end(text: Array, delimiter: int) -> int:
    """As PyArrow has it, a quote opens only at the start of a cell, or straight after one that closed."""
    end, inside, may_open = 0, False, True
    for at in range(len(text)):
        byte = text[at]
        if inside:
            inside = byte != _QUOTE
        elif byte == _QUOTE:
            inside = may_open
        elif byte in (_NEWLINE, _RETURN):
            end, may_open = at + 1, True
        else:
            may_open = byte == delimiter
    return end
