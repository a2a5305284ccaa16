"""Shortest paths from many sets at once. Results are columns of `out`, which has a row for each node.

`sets` is (starts, members, offsets): a search starts at each member, with that offset already travelled.
"""

import numpy as np

from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.simd.vectors import trailing_zeros

_BUSIEST_NEIGHBOUR = 48  # Editing a longer list for each of its neighbours would take quadratic time.


@inlined
def _push(keys: Array, nodes: Array, size: int, key: float, node: int) -> None:
    at = size
    while at and keys[(at - 1) >> 1] > key:
        keys[at], nodes[at] = keys[(at - 1) >> 1], nodes[(at - 1) >> 1]
        at = (at - 1) >> 1
    keys[at], nodes[at] = key, node


@inlined
def _drop_least(keys: Array, nodes: Array, size: int) -> None:
    """`size` is the size afterwards."""
    key, node, at, child = keys[size], nodes[size], 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[at], nodes[at] = keys[child], nodes[child]
        at, child = child, 2 * child + 1
    keys[at], nodes[at] = key, node


@kernel
def dijkstra(
    graph: tuple[Array, Array, Array],
    seeds: Array,
    distances: Array,
    most: int,
    order: Array,
    arcs: Array,
    heap: tuple[Array, Array],
) -> int:
    """Lower `distances`, starting from `seeds`, until `most` nodes are settled; return their number.

    `order` gets the settled nodes, and `arcs[node]` the arc that reached each. What is left in the heap is
    reset to infinity, so a caller can clean up from `order` alone.
    """
    starts, targets, lengths = graph
    keys, nodes = heap
    size = settled = 0
    for node in seeds:
        _push(keys, nodes, size, distances[node], node)
        size += 1
    while size and settled < most:
        key, node = keys[0], nodes[0]
        size -= 1
        _drop_least(keys, nodes, size)
        if key > distances[node]:
            continue
        order[settled] = node
        settled += 1
        for arc in range(starts[node], starts[node + 1]):
            other, further = targets[arc], key + lengths[arc]
            if further < distances[other]:
                distances[other], arcs[other] = further, arc
                _push(keys, nodes, size, further, other)
                size += 1
    for at in range(size):
        if keys[at] == distances[nodes[at]]:
            distances[nodes[at]] = np.inf
    return settled


@kernel
def search_space(graph: tuple[Array, Array, Array]) -> tuple[Array, Array, Array, tuple[Array, Array]]:
    """What `dijkstra` works in: distances, order, arcs and heap."""
    count = len(graph[0]) - 1
    room = count + len(graph[1]) + 2
    heap = np.empty(room), np.empty(room, np.int32)
    return np.full(count, np.inf), np.empty(count, np.int32), np.empty(count, np.int64), heap


@kernel
def nearest_nodes(graph: tuple[Array, Array, Array], sources: Array, others: Array, lengths: Array) -> None:
    """Fill each source's row with the nodes nearest to it. The source is one of them."""
    distances, order, arcs, heap = search_space(graph)
    for at in range(len(sources)):
        distances[sources[at]] = 0
        for rank in range(dijkstra(graph, sources[at : at + 1], distances, others.shape[1], order, arcs, heap)):
            others[at, rank], lengths[at, rank] = order[rank], distances[order[rank]]
            distances[order[rank]] = np.inf


@kernel
def eliminate(graph: tuple[Array, Array, Array], most_degree: int) -> tuple[Array, ...]:
    """Remove nodes of low degree one by one, joining their neighbours by shortcuts.

    Returns the removed nodes in order, and every node's last list: its begin and size in targets and lengths.
    """
    starts, old_targets, old_lengths = graph
    count = len(starts) - 1
    begin, degree = starts[:-1].copy(), np.diff(starts)
    room = degree.copy()
    end = len(old_targets)
    targets, lengths = np.empty(5 * end + 4096, np.int32), np.empty(5 * end + 4096)
    targets[:end], lengths[:end] = old_targets, old_lengths
    gone, removed = np.zeros(count, np.bool_), []
    waiting, queued = np.empty(count, np.int64), np.zeros(count, np.bool_)
    for limit in range(1, most_degree + 1):
        size = 0
        for node in range(count):
            if not gone[node] and degree[node] <= limit:
                waiting[size], queued[node] = node, True
                size += 1
        head = 0
        while size:
            node = waiting[head]
            head, size, queued[node] = (head + 1) % count, size - 1, False
            own = range(begin[node], begin[node] + degree[node])
            busiest = 0
            for arc in own:
                busiest = max(busiest, degree[targets[arc]])
            if degree[node] > limit or busiest > _BUSIEST_NEIGHBOUR or end + 4096 > len(targets):
                continue
            gone[node] = True
            removed.append(node)
            for arc in own:
                u = targets[arc]
                if degree[u] + degree[node] - 2 > room[u]:
                    for step in range(degree[u]):
                        targets[end + step], lengths[end + step] = targets[begin[u] + step], lengths[begin[u] + step]
                    begin[u], room[u] = end, degree[u] + 2 * degree[node]
                    end += room[u]
                at = begin[u]
                while targets[at] != node:
                    at += 1
                degree[u] -= 1
                targets[at], lengths[at] = targets[begin[u] + degree[u]], lengths[begin[u] + degree[u]]
                for other in own:
                    if other != arc:
                        at = begin[u]
                        while at < begin[u] + degree[u] and targets[at] != targets[other]:
                            at += 1
                        if at == begin[u] + degree[u]:
                            targets[at], lengths[at] = targets[other], np.inf
                            degree[u] += 1
                        lengths[at] = min(lengths[at], lengths[arc] + lengths[other])
                if degree[u] <= limit and not queued[u]:
                    waiting[(head + size) % count], queued[u] = u, True
                    size += 1
    return np.array(removed, np.int64), begin, degree, targets, lengths


@kernel
def through_core(
    removed: Array,
    links: tuple[Array, Array, Array],
    core_nodes: Array,
    core: tuple[Array, Array, Array],
    sets: tuple[Array, Array, Array],
    out: Array,
    first: int,
) -> None:
    """Carry distances up to the core in order of removal, search the core, and carry them back down.

    Both sweeps treat all sets in one vector operation.
    """
    starts, targets, lengths = links
    width, shift = np.uint64(len(sets[0]) - 1), np.uint64(first)
    for row in range(len(out)):
        for k in range(width):
            out[row, shift + k] = np.inf
    for k in range(len(sets[0]) - 1):
        for at in range(sets[0][k], sets[0][k + 1]):
            out[sets[1][at], first + k] = min(out[sets[1][at], first + k], sets[2][at])
    line = np.empty(len(sets[0]) - 1)
    for at in range(len(removed)):
        node = np.uint64(removed[at])
        for k in range(width):
            line[k] = out[node, shift + k]
        for arc in range(starts[at], starts[at + 1]):
            other, length = np.uint64(targets[arc]), lengths[arc]
            for k in range(width):
                further, known = line[k] + length, out[other, shift + k]
                out[other, shift + k] = further if further < known else known
    distances, order, arcs, heap = search_space(core)
    for column in range(first, first + len(line)):
        for at in range(len(core_nodes)):
            distances[at] = out[core_nodes[at], column]
        dijkstra(
            core, np.flatnonzero(distances < np.inf).astype(np.int32), distances, len(core_nodes), order, arcs, heap
        )
        for at in range(len(core_nodes)):
            out[core_nodes[at], column] = distances[at]
    for at in range(len(removed) - 1, -1, -1):
        node = np.uint64(removed[at])
        for k in range(width):
            line[k] = out[node, shift + k]
        for arc in range(starts[at], starts[at + 1]):
            other, length = np.uint64(targets[arc]), lengths[arc]
            for k in range(width):
                further = out[other, shift + k] + length
                line[k] = further if further < line[k] else line[k]
        for k in range(width):
            out[node, shift + k] = line[k]


@kernel
def _ask_neighbours(
    graph: tuple[Array, Array, Array], seen: Array, searches: np.uint64, arriving: Array, coming: Array
) -> int:
    """The next level, found from the side of the nodes that still wait. It only reads along arcs, so it is
    the faster way when the frontier is wide (Beamer, Asanovic and Patterson 2012).
    """
    starts, targets, _ = graph
    reached = 0
    for node in range(len(seen)):
        if seen[node] != searches:
            bits = np.uint64(0)
            for arc in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
                bits |= seen[np.uint64(np.uint32(targets[arc]))]
            arriving[node], coming[reached] = bits & ~seen[node], node
            reached += arriving[node] != 0
    return reached


@kernel
def breadth_first(graph: tuple[Array, Array, Array], sets: tuple[Array, Array, Array], out: Array, first: int) -> None:
    """For equal lengths and no offsets: up to 64 searches share one pass, each in one bit of a word."""
    starts, targets, lengths = graph
    count = len(out)
    seen, arriving = np.zeros(count, np.uint64), np.zeros(count, np.uint64)
    frontier, coming, news = np.empty(count + 1, np.int32), np.empty(count + 1, np.int32), np.empty(count, np.uint64)
    size = level = 0
    searches = np.uint64(0)
    for k in range(len(sets[0]) - 1):
        searches |= np.uint64(1) << np.uint64(k)
        for node in sets[1][sets[0][k] : sets[0][k + 1]]:
            coming[size] = node
            size += arriving[node] == 0
            arriving[node] |= np.uint64(1) << np.uint64(k)
    while size:
        frontier, coming, arcs = coming, frontier, 0
        for at in range(size):
            node = np.uint64(frontier[at])
            arcs += starts[node + np.uint64(1)] - starts[node]
            bits = news[at] = arriving[node]
            seen[node] |= bits
            arriving[node] = 0
            while bits:
                out[node, first + trailing_zeros(bits)] = level * lengths[0]
                bits &= bits - np.uint64(1)
        if 4 * arcs > starts[count]:
            size, level = _ask_neighbours(graph, seen, searches, arriving, coming), level + 1
            continue
        reached = 0
        for at in range(size):
            node, bits = np.uint64(frontier[at]), news[at]
            for arc in range(np.uint64(starts[node]), np.uint64(starts[node + np.uint64(1)])):
                other = np.uint64(np.uint32(targets[arc]))
                fresh, before = bits & ~seen[other], arriving[other]
                coming[np.uint64(reached)] = other
                reached += (fresh != 0) & (before == 0)
                arriving[other] = before | fresh
        size, level = reached, level + 1


@kernel
def shortest_paths(table: Array) -> None:
    """Floyd and Warshall, in place. SciPy's would take a distance of 0 for no edge."""
    for via in range(len(table)):
        onward = table[via].copy()
        for i in range(len(table)):
            row, first_leg = table[i], table[i, via]
            for j in range(len(row)):
                row[j] = first_leg + onward[j] if first_leg + onward[j] < row[j] else row[j]
