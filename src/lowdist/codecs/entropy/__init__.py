"""The entropy codec: a transform coder that writes the smallest files, with variable-length rows.

A row is encoded in four steps:

1. Its cluster's centre is subtracted, or for a near-duplicate its parent row (predictive, or delta, coding).
2. The residual is rotated to the principal axes (the Karhunen-Loeve transform, KLT), if those pay for their bytes.
3. It is rounded to multiples of a step by trellis-coded quantization (TCQ), with a Viterbi search.
4. The quantization indices are entropy coded with range asymmetric numeral systems (rANS).

Start with `codec.py`. `layout.py` has the format's constants and terms, `codebook.py` the trained parameters,
`fitting.py` their training, `rate_control.py` the choice of a step, and `encoding.py` the encoder's driver. Saved files
depend on the decoding side, so its output may never change.
"""
