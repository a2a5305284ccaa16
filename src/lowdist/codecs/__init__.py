"""Codecs, which turn vectors into bytes and back. Start with `protocol.py`.

- `entropy/` writes the smallest files, with a variable number of bytes for each row.
- `plain.py` stores rows as they are. It is the shortest example of a codec.
- `planes/` writes the codes that `CompactIndex` scans. It does not follow the protocol, and says why.

To add a codec:

1. Put it beside these, as a module or a folder. Its class inherits `Codec`, and provides `fit`, `encode` and `decode`;
   `__len__`, `width`, `code_bytes` and `shared`; and for saved files, `version`, `ARRAY_NAMES`, `to_arrays` and
   `from_arrays`.
2. List it in `CODECS` below. `lowdist.load` then opens its files, and `tests/codecs/test_protocol.py` tests it.
3. For `compress` to choose it, have `_candidates` in `compression/methods.py` yield `_candidate(problem, codec)`. Of
   the candidates that meet the request, the smallest wins (`CodecEvaluator.rank`). `fit` takes only a size, so for an
   `eps` or a `recall`, yield growing sizes until one passes, as `_by_recall` does. `row_bytes` alone asks for no
   accuracy, so there yield only the codec that is the most accurate at that size.
4. Only `compression/wording.py` (the notes on a result) and `compression/adding.py` (a finer step for added rows that
   are close) ask for a codec's type. For one that they do not know, there are no notes, and rows go to plain `encode`.

A codec never measures its own accuracy: its caller audits the decoded rows. An encoder may improve at any time, but
saved files depend on every decoder, so a decoder's output may never change.
"""

from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.plain import PlainCodec
from lowdist.codecs.protocol import Codec

CODECS: tuple[type[Codec], ...] = (PlainCodec, EntropyCodec)
