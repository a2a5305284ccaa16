"""The audit of every pair, in units of G."""

from collections.abc import Iterator

import numpy as np
import real_data
from harness import Result, at_most, best_times, in_g, matmul_baseline, within
from snippets import measure

from lowdist import Projection, audit


def speed() -> Iterator[Result]:
    rows = real_data.digits()
    coords = Projection(784, 256).transform(rows)
    audit(rows, coords), audit(rows[:600], rows[:600])
    ours, ties = best_times(lambda: audit(rows, coords, queries=0), lambda: audit(rows, rows, queries=0))
    g = matmul_baseline(rows)
    yield in_g("Audit of 5,000 digits against 256 dimensions", ours, g).with_notes(
        "the audit takes each pair once, in both spaces; G takes it twice, in one"
    )
    yield in_g("The same rows against themselves, where every pair ties", ties, g)


def sentences() -> Iterator[Result]:
    rows = real_data.split(real_data.sentences()).rows
    coords = Projection(384, 115).transform(rows)
    audit(rows[:3000], coords[:3000])
    pairs, whole, counted = best_times(
        lambda: audit(rows, coords, queries=0), lambda: audit(rows, coords), lambda: audit(rows, coords, eps=0.3)
    )
    yield in_g("Audit of 40,000 sentences against 115 dimensions", pairs, matmul_baseline(rows), vnni=0.25, other=0.4)
    yield within("The same, with recall and the worst rows", whole, "the pairs alone", pairs, 1.5)
    yield Result("The same, also counting the pairs outside an eps that fails", f"{counted / pairs:.3g}x the time")


def broken_rows() -> Iterator[Result]:
    """The other rows are rounded to 8 bits, so that all rows differ."""
    for name, rows in (
        ("sentences", real_data.sentences()),
        ("images", real_data.fashion()),
        ("token embeddings", real_data.subset(real_data.tokens(), 32_000)),
    ):
        for damage, count in (("replaced by noise", 3000), ("swapped", min(40_000, len(rows)))):
            rng, old = np.random.default_rng(0), rows[:count].astype(np.float32)
            step, broken = np.abs(old).max() / 127, rng.choice(count, 30, replace=False)
            new = (old / step).round() * step
            noise = rng.normal(old.mean(axis=0), old.std(axis=0), (30, old.shape[1]))
            new[broken] = new[np.roll(broken, 1)] if damage == "swapped" else noise
            found = audit(old, new)
            named = len({row.position for row in found.worst_rows[:30]} & set(broken))
            work = f"30 of {count:,} {name} {damage}"
            yield Result(work, f"{named} among the worst 30", "29", named >= 29, f"{found.outstanding_rows} stand out")


def memory() -> Iterator[Result]:
    rows = real_data.fashion()[:50_000]
    found = measure(
        "rows = real_data.fashion()[:50_000]; coords = lowdist.Projection(784, 256).transform(rows)",
        "lowdist.audit(rows, coords, queries=0).eps",
        warm="lowdist.audit(rows[:3000], coords[:3000])",
    )
    yield in_g("Audit of 50,000 images against 256 dimensions", found.seconds, matmul_baseline(rows))
    yield at_most("The same, resident memory beyond the data", round(found.megabytes, 0), 500, " MB")
