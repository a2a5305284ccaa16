"""Giving PyArrow CSV text in memory of its own.

PyArrow reads ahead on threads that outlive an error. If one of them calls a Python file or codec, or frees a
Python buffer, while the interpreter ends, the process hangs or aborts. So Python reads, and PyArrow only parses.
"""

from collections.abc import Iterable

from lowdist.inputs.types import ArrowStream


def arrow_stream(chunks: Iterable[bytes]) -> ArrowStream:
    import pyarrow as pa

    copy = pa.BufferOutputStream()
    for chunk in chunks:
        copy.write(chunk)
    return pa.BufferReader(copy.getvalue())
