"""Predicting the recall of each size of code, by encoding only the rows that are near some tuning queries."""

from dataclasses import replace
from functools import cached_property, partial
from math import ceil

import numpy as np

from lowdist.codecs.planes.training import coarse_error, max_words
from lowdist.indexing.lists import Lists
from lowdist.indexing.query_set import QuerySet
from lowdist.indexing.record import Request, SizeTrial
from lowdist.indexing.tuning import answer
from lowdist.inputs.chunks import Chunks, LocalChunks, joined
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact.fingerprints import Fingerprints, coordinates, spaced
from lowdist.search.compact.model import Model
from lowdist.search.compact.searcher import CodedRows, PlainRows, Tuning
from lowdist.search.compact.segment import ROW_OVERHEAD, Batch, arrange, position_bytes

_TRIAL_NUMBERS, _MAX_TRIAL_ROWS, _MIN_TRIAL_QUERIES = 1 << 24, 48_000, 20
_TRIAL_MARGIN = 3  # Standard errors.
_SIZE_TOLERANCE = 1.4  # Sizes between two trials that differ by this factor are interpolated.
# A size is chosen for the least bytes times the time to this power: a search twice as quick is worth 15% more bytes.
_TIME_WEIGHT = 0.2
_LOSS_DECAY = 1.5  # The codes' loss falls about as their size to this power.
_NEGLIGIBLE_LOSS, _PROBE_STEP = 0.003, 1.4
_FIXED_COST = 6  # A search's time besides scanning, in rows scanned for each list of the index.
_MAX_CODE_SHARE = 0.85  # Of the loss. The rest is left for the lists.


class Sizer:
    """Encodes an index's rows at any size, and remembers the losses that it has predicted."""

    def __init__(self, rows: Chunks, lists: Lists, tuning: QuerySet, request: Request, rerank_factor: int) -> None:
        self.lists, self.request, self.rerank_factor, self.rows = lists, request, rerank_factor, rows
        count, width = self.rows.shape
        self.max_words, self._overhead = max_words(width), ROW_OVERHEAD + position_bytes(count)
        self._metric, self._losses = tuning.metric, dict[int, float]()
        self._times = lists.coverage.scanned + _FIXED_COST * lists.centroids.size  # For each number of probes.
        most = min(_TRIAL_NUMBERS // width, _MAX_TRIAL_ROWS)
        self._queries = (
            tuning if count <= most else tuning[: max(most // tuning.neighbors.shape[1], _MIN_TRIAL_QUERIES)]
        )
        self._positions = np.arange(count) if count <= most else np.setdiff1d(self._queries.neighbors, -1)

    def row_bytes(self, words: int) -> int:
        return 4 * words + self._overhead

    @property
    def allowed_words(self) -> int:
        limit = self.request.row_bytes
        return self.max_words if limit is None else min(int((limit - self._overhead) // 4), self.max_words)

    def standard_error(self, model: Model) -> float:
        """Return about the standard error of a coarse estimate, in the units of a margin."""
        return 2 * coarse_error(self.lists.spectrum, model.encoder.codebook)

    @cached_property
    def _sample(self) -> Chunks:
        return LocalChunks(self.rows.take(self._positions))

    def _coded(self, model: Model, batches: list[Batch], marks: Fingerprints, absent: Bitmap) -> CodedRows:
        """The result probes every list, with a wide margin."""
        count, margin = self.rows.shape[0], _TRIAL_MARGIN * self.standard_error(model)
        segment = arrange([(batch, np.arange(len(batch.lists))) for batch in batches], model.empty_segment(), count)
        plain = replace(
            PlainRows.of(np.empty((0, self.rows.shape[1]), np.float32), self._metric), removed=absent, end=count
        )
        tuning = Tuning(self._queries.k, model.centroids.size, margin, self.rerank_factor)
        return CodedRows.of(plain, model, self.lists.biases, tuning, marks, segment)

    def _encode_sample(self, words: int) -> CodedRows:
        model, is_absent = self.lists.model(words), np.ones(self.rows.shape[0], np.bool_)
        is_absent[self._positions] = False
        batches = self._sample.reduce(model.encode, joined, None, self.lists.of_rows[self._positions], self._positions)
        return self._coded(model, batches, Fingerprints(np.empty(0), np.empty(0)), Bitmap.of_mask(is_absent))

    def encode(self, words: int) -> CodedRows:
        model, marked = self.lists.model(words).prepared(), spaced(self.rows.shape[0])
        with task("Encoding rows", self.rows.shape[0]) as advance:
            batches = self.rows.reduce(partial(Model.encode, model), joined, None, self.lists.of_rows, advance=advance)
        return self._coded(model, batches, Fingerprints(marked, coordinates(model, self.rows.take(marked))), Bitmap())

    def loss(self, words: int) -> float:
        """Predict the share of true neighbours that codes of this size lose."""
        if words not in self._losses:
            coded = self._encode_sample(words)
            self._losses[words] = 1 - float(
                answer(coded, self._queries, coded.lists, self.request.rerank).recalls.mean()
            )
        return self._losses[words]

    def least_words(self, loss: float) -> int | None:
        """Return about the fewest words that lose at most `loss`, or None if even the most lose more."""
        low, high = 0, min(max(self.max_words // 8, 2), 16)
        while self.loss(high) > loss:
            if high == self.max_words:
                return None
            low, high = high, min(2 * high, self.max_words)
        while high > max(low + 1, low * _SIZE_TOLERANCE):
            middle = (low + high) // 2
            low, high = (low, middle) if self.loss(middle) <= loss else (middle, high)
        sizes = np.arange(low + 1, high + 1)
        return int(sizes[np.argmax((self._interpolated(sizes) <= loss) | (sizes == high))])

    def _interpolated(self, sizes: Array) -> Array:
        tried, losses = zip(*sorted(self._losses.items()), strict=True)
        return np.asarray(np.exp(np.interp(sizes, tried, np.log(np.maximum(losses, 1e-4)))))

    def best_words(self, loss: float) -> int | None:
        """Divide a loss between the codes and the lists, and return the size of the codes.

        Smaller codes leave less for the lists to lose, and so need more probes.
        """
        if (least := self.least_words(_MAX_CODE_SHARE * loss)) is None:
            return None
        self.loss(most := min(max(round(1.5 * least), least + 1), self.max_words))
        sizes = np.arange(least, most + 1)
        reached = (1 - loss) / (1 - np.minimum(self._interpolated(sizes), loss))
        times = self._times[[self.lists.coverage.probes_for(share) - 1 for share in reached]]
        return int(sizes[np.argmin((4 * sizes + self._overhead) * times**_TIME_WEIGHT)])

    def best_probes(self, coded: CodedRows, tuning: QuerySet) -> int:
        """Probe more for as long as the smaller loss is worth the time, at the rate at which bytes would buy it."""
        costs, probes = dict[int, float](), self.lists.coverage.probes_for(0.7)
        while len(costs) < 3 or min(costs, key=costs.__getitem__) in list(costs)[-2:]:
            loss = 1 - answer(coded, tuning, probes, self.request.rerank).recalls.mean() + _NEGLIGIBLE_LOSS
            costs[probes] = loss ** (1 / _LOSS_DECAY) * self._times[probes - 1] ** _TIME_WEIGHT
            if probes == coded.lists:
                break
            probes = min(ceil(probes * _PROBE_STEP), coded.lists)
        return min(costs, key=costs.__getitem__)

    def trials(self, words: int) -> tuple[SizeTrial, ...]:
        """Return the predictions so far, and any more that a chart around `words` needs."""
        for size in (words // 2, 3 * words // 2):
            if 1 <= size <= self.max_words and not any(0.7 < tried / size < 1.2 for tried in self._losses):
                self.loss(size)
        return tuple(SizeTrial(self.row_bytes(size), 1 - loss) for size, loss in sorted(self._losses.items()))
