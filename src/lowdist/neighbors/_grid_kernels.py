"""The cube table. Coordinates are in cube sides from the box's corner, and a cube's code is its place in the box."""

import numpy as np

from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array


@inlined
def _slot(codes: Array, code: int) -> int:
    """Where `code` is, or the free place for it. Without `codes`, every cube of the box has its own."""
    if len(codes) == 0:
        return code
    slot = np.int64(
        (((np.uint64(code) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) * np.uint64(len(codes))) >> np.uint64(32)
    )
    while codes[slot] != code and codes[slot] >= 0:
        slot = slot + 1 if slot + 1 < len(codes) else np.int64(0)
    return int(slot)


@kernel
def label_cubes(points: Array, first: int, radius: float, strides: Array, codes: Array, owners: Array) -> None:
    """Give each cube that meets a ball, and has no owner yet, to that ball's centre."""
    dim = points.shape[1]
    cube, last, room = np.empty(dim, np.int64), np.empty(dim, np.int64), np.empty(dim + 1)
    for point in range(len(points)):
        room[0], axis, entering = radius * radius, 0, True
        while axis >= 0:
            centre = points[point, axis]
            if entering:
                reach = np.sqrt(max(room[axis], 0.0))
                cube[axis], last[axis] = np.floor(centre - reach), np.floor(centre + reach)
            else:
                cube[axis] += 1
            if axis == dim - 1:
                start = _code(cube, strides)
                for code in range(start, start + last[axis] - cube[axis] + 1):
                    slot = _slot(codes, code)
                    if owners[slot] < 0:
                        owners[slot] = first + point
                        if len(codes):
                            codes[slot] = code
                axis, entering = axis - 1, False
            elif cube[axis] > last[axis]:
                axis, entering = axis - 1, False
            else:
                room[axis + 1] = room[axis] - max(cube[axis] - centre, centre - cube[axis] - 1, 0.0) ** 2
                axis, entering = axis + 1, True


@inlined
def _code(cube: Array, strides: Array) -> int:
    code = 0
    for axis in range(len(cube)):
        code += cube[axis] * strides[axis]
    return code


@kernel
def look_up(query: Array, frame: Array, strides: Array, codes: Array, owners: Array) -> int:
    """The owner of the query's cube, or -1.

    The rows of `frame` are the least coordinates, the cube's side, the margin, and the box's size in cubes.
    """
    code, inside = 0, True
    for axis in range(len(query)):
        place = (query[axis] - frame[0, axis]) / frame[1, axis] + frame[2, axis]
        inside &= 0 <= place < frame[3, axis]
        code += np.int64(place if inside else 0.0) * strides[axis]
    return int(owners[_slot(codes, code)]) if inside else -1
