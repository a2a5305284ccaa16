"""Multi-index hashing, for a small Hamming radius r.

The bits are dealt into m parts. Two rows within r differ in at most r parts, so they are equal on some m - r of them.
There is a hash table for each such choice, given by its mask of bits. More parts mean more tables, with smaller
buckets.
"""

from functools import partial
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.binary._kernels import BitQueries, Panels, hash_rows, join_table, probe_table
from lowdist.search.binary.panels import sort_into_panels, with_signatures
from lowdist.search.hits import Consumer
from lowdist.search.segmented import ALL_ALLOWED, Results, collect_hits

_SAMPLE, _MASKS_SAMPLED = 4096, 4
_ROWS_PER_BUCKET = 8  # There are no more buckets than would hold so many on average.
_MAX_TABLES, _MAX_KEPT_TABLES = 256, 24  # A self-join drops each table after use, and queries need all at once.
_SLOTS_AT_ONCE = 1 << 14
# Costs, in units of comparing one word of two signatures: putting a row in a table, and looking at a bucket.
_INSERT, _PROBE = 200, 1000


class Plan(NamedTuple):
    masks: Array
    build_cost: float
    query_cost: float  # Of one query, beyond that.


def _hashes(rows: Array, mask: Array, bits: int) -> Array:
    out = np.empty(len(rows), np.int32)
    hash_rows(rows, mask, bits, out)
    return out


def _masks(ranked: Array, words: int, parts: int, radius: int) -> Array:
    """`ranked` lists the bits from the most even to the most lopsided, so that each part gets its share of both."""
    flags = np.zeros((parts, 64 * words), np.bool_)
    flags[np.arange(len(ranked)) % parts, ranked] = True
    own = np.packbits(flags, axis=1).view(np.uint64)
    return np.array([np.bitwise_or.reduce(own[list(chosen)]) for chosen in combinations(range(parts), parts - radius)])


def choose_plan(rows: Array, width: int, radius: int, is_join: bool) -> Plan | None:
    """Return the cheapest choice of tables for signatures of `width` words, or None if a scan is cheaper still."""
    count, most = len(rows), _MAX_TABLES if is_join else _MAX_KEPT_TABLES
    if radius >= most or count * width < 4 * (_INSERT + _PROBE) * (radius + 1):
        return None
    sample = rows[np.random.default_rng(0).choice(count, min(_SAMPLE, count), replace=False)]
    ranked = np.argsort(np.abs(np.unpackbits(sample.view(np.uint8), axis=1).mean(axis=0) - 0.5), kind="stable")
    best, least = None, float(count * width) / (1 + is_join)
    for parts in range(radius + 1, radius + 4 if radius else 2):
        if comb(parts, radius) > most:
            break
        masks, collisions = _masks(ranked, rows.shape[1], parts, radius), []
        for mask in masks[:: max(len(masks) // _MASKS_SAMPLED, 1)]:
            sizes = np.unique(_hashes(sample, mask, 31), return_counts=True)[1]
            collisions.append((sizes @ (sizes - 1)) / (len(sample) * (len(sample) - 1)))
        compared = (count * float(np.mean(collisions)) + _ROWS_PER_BUCKET) * width
        plan = Plan(masks, len(masks) * count * _INSERT, len(masks) * (_PROBE + compared))
        if (cost := len(masks) * (2 * _INSERT + compared / 2) if is_join else plan.query_cost) < least:
            best, least = plan, cost
    return best


class Table(NamedTuple):
    panels: Panels
    starts: Array
    masks: Array  # Those of the earlier tables, and last its own.
    bits: int

    @classmethod
    def build(cls, signed: BitQueries, masks: Array) -> "Table":
        bits = max((len(signed.rows) // _ROWS_PER_BUCKET).bit_length(), 1)
        return cls(*sort_into_panels(signed, _hashes(signed.rows, masks[-1], bits), 1 << bits), masks, bits)

    @property
    def nbytes(self) -> int:
        return int(self.panels.order.nbytes + self.panels.signatures.nbytes + self.starts.nbytes)

    def probe(self, queries: BitQueries, results: Results) -> None:
        buckets = _hashes(queries.rows, self.masks[-1], self.bits)
        probe_table(self.panels, self.starts, self.masks, queries, buckets, results)


def build_tables(rows: Array, width: int, masks: Array) -> list[Table]:
    signed = with_signatures(rows, width)
    return parallel_map(lambda at: Table.build(signed, masks[: at + 1]), range(len(masks)))


def join_by_tables(rows: Array, width: int, masks: Array, radius: float, consume: Consumer) -> None:
    signed, parts = with_signatures(rows, width), spans(len(rows), _SLOTS_AT_ONCE)

    def join(at: int) -> None:
        table, scratch = Table.build(signed, masks[: at + 1]), np.empty((1, width), np.uint64)
        for span in parts:
            own = table.panels.order[span].astype(np.int64)
            search = partial(join_table, table.panels, table.starts, table.masks, span.start, scratch)
            hits = collect_hits(search, radius, own, ALL_ALLOWED)
            consume(hits._replace(queries=own[hits.queries]))
            advance(1)

    with task("Comparing all rows", len(masks) * len(parts)) as advance:
        parallel_map(join, range(len(masks)))
