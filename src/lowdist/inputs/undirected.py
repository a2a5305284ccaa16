"""Merging arcs into edges: each once, with its shortest length."""

import numpy as np

from lowdist.inputs._edge_kernels import count_directions, merge_arcs, pack_ends, unpack_distinct
from lowdist.inputs.arcs import Arcs
from lowdist.inputs.capacities import Repeats, repeats_of
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, frozen
from lowdist.runtime.notices import note, quoted
from lowdist.runtime.threads import spans, spread, thread_count


def _sort(keys: Array) -> None:
    pieces = spans(len(keys), max(1 << 20, -(-len(keys) // min(thread_count(), 4))))
    for piece in pieces[:-1]:
        keys[piece.start :].partition(piece.stop - piece.start)
    spread(lambda piece: keys[piece].sort(), pieces)


def undirected(arcs: Arcs) -> tuple[tuple[Array, Array, Array], Repeats]:
    ends = [frozen(np.ascontiguousarray(end, np.int32)) for end in (arcs.first, arcs.second)]
    first, second = np.empty((2, len(arcs.first)), np.int32)
    if arcs.lengths is None:
        keys = np.empty(len(first), np.int64)
        pack_ends(*ends, keys)
        _sort(keys)
        kept = unpack_distinct(keys, first, second)
        ones, repeats = np.broadcast_to(1.0, kept), Repeats()
        if kept < len(keys):
            totals = np.zeros((kept, 2))
            count_directions(keys, totals)
            repeats = repeats_of(totals, ones)
        return (first[:kept], second[:kept], ones), repeats
    lengths = frozen(np.ascontiguousarray(arcs.lengths, np.float64))
    usable = np.isfinite(lengths) & (lengths >= 0)
    if not usable.all():
        arc = int(usable.argmin())
        raise InputError(
            f"{arcs.name}, {arcs.place(arc)}: the length is {lengths[arc]:g}, but must be finite and not negative."
        )
    shortest, totals = np.empty(len(lengths)), np.zeros((len(lengths), 2))
    kept, conflict = merge_arcs(arcs.node_count, *ends, lengths, first, second, shortest, totals)
    if conflict >= 0:
        u, v = (
            quoted(node if arcs.labels is None else arcs.labels[node])
            for node in (int(first[conflict]), int(second[conflict]))
        )
        note(
            f"{arcs.name}: the two directions between {u} and {v} differ in length. Edges are undirected, and for "
            "distances the shorter counts."
        )
    repeats = repeats_of(totals[:kept], shortest[:kept]) if kept < len(lengths) else Repeats()
    return (first[:kept], second[:kept], shortest[:kept]), repeats
