"""What `lowdist duplicates` is asked for, and what either of its searches gives back to be written."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lowdist.cli.duplicate_rows import Input, Row, Rows
from lowdist.cli.running import JsonFields
from lowdist.cli.threshold import Threshold
from lowdist.distances.metrics import INDEX_METRICS
from lowdist.formats.output.records import Records
from lowdist.report.duplicates_page import Example, Level
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import quoted
from lowdist.search.duplicates import sampled_distances
from lowdist.search.hits import Pairs
from lowdist.search.snapshot import Snapshot

_EXAMPLES = 4  # For each threshold of the report.


class Request(NamedTuple):
    data: Input
    threshold: Threshold
    list_pairs: bool
    has_report: bool
    kept: Path | None  # Where the kept rows will be written.
    scheduler: str | None

    @property
    def expected_radius(self) -> float:
        """About the widest that will be searched."""
        return self.threshold.search_radius() * (1 + self.has_report)

    def ladder(self, rows: Snapshot, count: int) -> list[Threshold]:
        """Return the thresholds to count at, loosest last. `rows` are the `count` rows, or a sample of them."""
        if not self.has_report:
            return [self.threshold]
        distances, sampled = sampled_distances(rows)
        return self.threshold.ladder(INDEX_METRICS[self.data.distance], distances, (count / max(sampled, 1)) ** 2)


class Outcome(NamedTuple):
    rows: Rows
    size: int
    kept: Array  # Positions.
    records: Records  # The main table.
    pairs: Records | None
    summary: str
    fields: Callable[[], JsonFields]
    levels: list[Level]


def pair_records(
    request: Request, pairs: Pairs, first: dict[int, Row], second: dict[int, Row], *, has_files: bool
) -> Records:
    has_texts, threshold = request.data.show is not None, request.threshold

    def records() -> Iterator[tuple[object, ...]]:
        for at, other, apart in zip(*(part.tolist() for part in pairs), strict=True):
            one, two = first[at], second[other]
            files = (str(one.file), str(two.file), one.number, two.number) * has_files
            yield one.label, two.label, at, other, threshold.convert(apart), *files, *(one.text, two.text) * has_texts

    names = ["label", "index", *["file", "row"] * has_files, *["text"] * has_texts]
    columns = [f"{side}_{name}" for name in names for side in ("first", "second")]
    return Records([*columns[:4], threshold.name, *columns[4:]], records())


def choose_examples(pairs: Pairs, radii: Sequence[float]) -> list[Pairs]:
    """Return for each of the ascending radii a random few of the pairs that it adds, closest first."""
    steps, random = np.searchsorted(radii, pairs.keys), np.random.default_rng(0)
    chosen = []
    for step in range(len(radii)):
        own = np.flatnonzero(steps == step)
        own = random.choice(own, min(len(own), _EXAMPLES), replace=False)
        own = own[np.argsort(pairs.keys[own], kind="stable")]
        chosen.append(Pairs(*(part[own] for part in pairs)))
    return chosen


def levels_of(
    request: Request,
    ladder: Sequence[Threshold],
    counts: Iterable[int],
    examples: Sequence[Pairs],
    first: dict[int, Row],
    second: dict[int, Row],
) -> list[Level]:
    def name(row: Row) -> str:
        place = f"row {row.number}" if row.label == row.position else quoted(row.label)
        return f"{place} in {row.file.name}" if row.label == row.position and row.number != row.position else place

    def example(threshold: Threshold, at: int, other: int, apart: float) -> Example:
        one, two = first[at], second[other]
        return Example(name(one), one.text, name(two), two.text, threshold.convert(apart))

    return [
        Level(
            threshold.value,
            count,
            [example(threshold, *pair) for pair in zip(*(part.tolist() for part in pairs), strict=True)],
            threshold == request.threshold,
        )
        for threshold, count, pairs in zip(ladder, counts, examples, strict=True)
    ]
