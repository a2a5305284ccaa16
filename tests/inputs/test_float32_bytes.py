"""Bytes count as float32 only if their values show it."""

import base64
import io

import numpy as np
import pytest

from lowdist.inputs.tables.encoded_vectors import base64_bytes, float32_values

NORMAL = np.random.default_rng(0).normal(size=512)


def npy_bytes(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


FLOAT32 = {
    "normal": NORMAL,
    "small": NORMAL / 1000,
    "whole": np.rint(np.abs(NORMAL) * 50),
    "rounded": NORMAL.round(1),
    "half precision": NORMAL.astype("f2"),
    "mostly zero": NORMAL * (NORMAL > 1.5),
    "a few tiny": np.append(NORMAL, [1e-33, -3e-34]),
    "short": NORMAL[:3],
}
OTHER = {
    "float64": NORMAL.tobytes(),
    "widened float32": NORMAL.astype("f4").astype("f8").tobytes(),
    "whole float64": np.rint(NORMAL * 9).tobytes(),
    "float16": NORMAL.astype("f2").tobytes(),
    "float16 near one": (1 + NORMAL / 10).astype("f2").tobytes(),
    "bfloat16": NORMAL.astype("<f4").view("<u2")[1::2].tobytes(),
    "big-endian": NORMAL.astype(">f4").tobytes(),
    "int8": (NORMAL * 30).astype("i1").tobytes(),
    "int32": np.abs(NORMAL * 30).astype("i4").tobytes(),
    "length in front": np.int32(512).tobytes() + NORMAL.astype("f4").tobytes(),
    "npy": npy_bytes(NORMAL.astype("f4")),
    "hash": np.random.default_rng(1).bytes(32),
    "bits": np.packbits(NORMAL > 1.5).tobytes(),
    "digits": b"31415926535897932384626433832795",
}


@pytest.mark.parametrize("name", FLOAT32)
def test_float32_is_decoded(name):
    values = FLOAT32[name].astype("<f4")
    assert np.array_equal(float32_values(values.tobytes()), values)


@pytest.mark.parametrize("name", OTHER)
def test_other_bytes_are_not_decoded(name):
    assert float32_values(OTHER[name]) is None


@pytest.mark.parametrize("encode", [base64.b64encode, base64.urlsafe_b64encode, base64.encodebytes])
def test_base64_in_each_spelling(encode):
    text = encode(NORMAL.tobytes()).decode()
    assert base64_bytes(text) == base64_bytes(text.rstrip("=\n")) == NORMAL.tobytes()
    assert base64_bytes("two words") is None
