"""`Sketch`: a stream of weighted keys in a fixed number of counters."""

import json
import threading
from collections.abc import Iterable
from functools import reduce
from itertools import islice
from math import inf, nextafter, sqrt
from typing import Any, NamedTuple

import numpy as np

from lowdist.runtime.distributed import is_lazy
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import Saved, write_saved
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array, require_room
from lowdist.runtime.options import as_seed, fraction, one_of, whole
from lowdist.runtime.randomness import Stream
from lowdist.runtime.threads import spans, spread, thread_count
from lowdist.sketches._hash_kernels import group_ids
from lowdist.sketches.estimate import Estimate
from lowdist.sketches.exact import Exact
from lowdist.sketches.keys import Batch, Key, batches, is_single, key_bytes, plain_key, plain_weight
from lowdist.sketches.kinds import KINDS, Count, field_elements
from lowdist.sketches.leaders import CAPACITY, Leaders

_SETTINGS = ("kind", "eps", "delta", "seed", "generator")
_MOST_WAITING = 8192


class _State(NamedTuple):
    counters: Exact
    leaders: Leaders
    updates: int

    def merged(self, other: "_State") -> "_State":
        return _State(self.counters + other.counters, self.leaders + other.leaders, self.updates + other.updates)


class Sketch:
    """Estimates sizes within 1 ± `eps`, except with probability `delta`.

    `kind` is "count" (the fastest, and the one with `count` and `top`), "tug-of-war", "gaussian", or
    "cauchy" for the l1 norm. The gaussian kind also takes `generator="nisan"`. 5 and "5" are one key.
    Sketches with equal settings add and subtract exactly.

    >>> sketch = Sketch()
    >>> sketch.update(["a", "b", "a"])
    >>> sketch.f2().value, sketch.top(1)[0][0]
    (5.0, 'a')
    """

    def __init__(
        self, *, eps: float = 0.05, delta: float = 0.01, kind: str = "count", seed: int = 0, generator: str = "counter"
    ) -> None:
        self._set_up({"kind": kind, "eps": eps, "delta": delta, "seed": seed, "generator": generator}, None)

    def _set_up(self, settings: dict[str, Any], shape: tuple[int, int] | None) -> None:
        self.kind = one_of("kind", settings["kind"], KINDS)
        self.eps, self.delta = fraction("eps", settings["eps"]), fraction("delta", settings["delta"])
        self.seed = as_seed(settings["seed"])
        self.generator = one_of("generator", settings["generator"], ["counter", "nisan"])
        if self.generator == "nisan" and self.kind != "gaussian":
            raise InputError("generator='nisan' is for kind='gaussian'.")
        if self.eps < 1e-4 or self.delta < 1e-15:
            raise InputError(
                "A sketch needs eps of at least 0.0001 and delta of at least 1e-15. For more, count exactly."
            )
        shape = shape or KINDS[self.kind].shape_for(self.eps, self.delta)
        whole("The width of a row of counters", shape[1], most=2**32 - 1)
        require_room(64 * shape[0] * shape[1], f"Updating {shape[0] * shape[1]:,} counters", "Raise eps.")
        self._kind = KINDS[self.kind](shape, self.seed, self.generator)
        self._point = field_elements(self.seed, Stream.SKETCH_KEYS, 1)[0]
        self._state = self._nothing()
        self._waiting: list[tuple[Key, float]] = []
        self._lock = threading.RLock()

    def _nothing(self) -> _State:
        return _State(Exact(np.zeros((1, self._kind.size), np.int64)), Leaders(), 0)

    def _with(self, state: _State) -> "Sketch":
        twin = Sketch.__new__(Sketch)
        vars(twin).update(vars(self), _state=state, _waiting=[], _lock=threading.RLock())
        return twin

    def __repr__(self) -> str:
        return f"Sketch({', '.join(f'{name}={getattr(self, name)!r}' for name in _SETTINGS)})"

    def update(self, keys: Any, weights: Any = None) -> None:
        """Add one key or many: integers, strings or bytes, in an array, a column, a dict or any iterable.

        `weights` is one number or one for each key, of either sign. On any error nothing is added.
        """
        if is_lazy(keys):
            from lowdist.sketches.distributed import sketch_of_partitions

            self._commit(sketch_of_partitions(self._with(self._nothing()), keys, weights)._settled)
        elif is_single(keys):
            entry = plain_key(keys), 1 if weights is None else plain_weight(weights)
            with self._lock:  # Single keys wait to be hashed together.
                self._waiting.append(entry)
                if len(self._waiting) >= _MOST_WAITING or abs(entry[1]) >= 2**53:
                    self._flush()
        else:
            self._add(batches(keys, weights))

    def _add(self, stream: Iterable[Batch]) -> None:
        self._commit(self._summed(stream))

    def _summed(self, stream: Iterable[Batch]) -> _State:
        stream, state = iter(stream), self._nothing()
        while group := list(islice(stream, 8 * thread_count())):
            state = reduce(_State.merged, spread(self._of_batch, group), state)
            state = state._replace(leaders=state.leaders.named())
        return state

    def _commit(self, state: _State) -> None:
        with self._lock:
            self._state = self._state.merged(state)

    def _flush(self) -> None:
        # Whole and fractional weights apart, as one array could not hold both exactly.
        for kind in (int, float):
            if entries := [entry for entry in self._waiting if type(entry[1]) is kind]:
                self._add(batches(*zip(*entries, strict=True)))
                self._waiting = [entry for entry in self._waiting if type(entry[1]) is not kind]

    @property
    def _settled(self) -> _State:
        with self._lock:
            self._flush()
            return self._state

    def _of_batch(self, batch: Batch) -> _State:
        """Repeated keys are combined first."""
        ids, key_at = batch.open(self._point)
        firsts, repeats, groups = group_ids(ids)
        if batch.weights is None:
            totals, net, traffic = Exact(repeats[None]), repeats, repeats
        else:
            digits, values = Exact.of(batch.weights), batch.weights.astype(np.float64)
            totals = Exact(
                np.array([np.bincount(groups, plane) for plane in digits.planes]).astype(np.int64), digits.lowest
            )
            net, traffic = np.bincount(groups, values), np.bincount(groups, np.abs(values))
        distinct = ids[firsts]

        def image(span: slice) -> Exact:
            return self._kind.image(distinct[span], Exact(np.ascontiguousarray(totals.planes[:, span]), totals.lowest))

        counters = reduce(Exact.__add__, spread(image, spans(len(distinct), self._kind.keys_at_once) or [slice(0, 0)]))
        leaders = (
            Leaders.of(distinct, net, traffic, totals.lowest >= 0, lambda at: key_at(firsts[at]))
            if self.kind == "count"
            else Leaders()
        )
        return _State(counters, leaders, len(ids))

    def _values(self) -> tuple[Array, int]:
        values, power = self._settled.counters.scaled()
        return values.reshape(self._shape), power - self._kind.entry_bits

    @property
    def counters(self) -> Array:
        """A float64 copy of the counters, with a row for each estimate that the median is taken of."""
        return _times(*self._values())

    @property
    def updates(self) -> int:
        """How many keys went in, with repeats; for a sum or a difference, into either part."""
        return self._settled.updates

    @property
    def nbytes(self) -> int:
        """The counters, and the keys kept for `top`."""
        counters, leaders, _ = self._settled
        return (
            counters.planes.nbytes
            + leaders.ids.nbytes
            + leaders.tallies.nbytes
            + sum(len(key_bytes(key)) for key in leaders.keys)
        )

    def _size(self, values: Array, delta: float | None = None) -> Array:
        """Value, low and high of the squared l2 norm or the l1 norm, in the unit of `values`."""
        value, eps = self._kind.size_of(values), self._kind.eps_at(delta or self.delta)
        centre = self._kind.size_of(self._kind.covered(values))
        return _around(value, centre / (1 + eps), centre / (1 - eps) if eps < 1 else inf)

    def _require(self, question: str, able: bool, kinds: str) -> None:
        if not able:
            raise InputError(f"A {self.kind} sketch cannot answer {question}. Use {kinds}.")

    def f2(self) -> Estimate:
        """The sum of the keys' squared totals."""
        self._require("f2", self._kind.norm == "l2", "kind 'count', 'tug-of-war' or 'gaussian'")
        values, power = self._values()
        return _scaled(self._size(values), 2 * power)

    def norm(self) -> Estimate:
        """The l2 norm of the keys' totals; for the cauchy kind, the l1 norm."""
        values, power = self._values()
        return _scaled(self._size(values) ** (0.5 if self._kind.norm == "l2" else 1), power)

    def distance(self, other: "Sketch") -> Estimate:
        """The norm of the difference of two streams."""
        return (self - self._checked(other)).norm()

    def inner(self, other: "Sketch") -> Estimate:
        """The sum over keys of the two totals' product: the size of a join. Its error scales with both norms."""
        self._require("inner", self._kind.norm == "l2", "kind 'count', 'tug-of-war' or 'gaussian'")
        (a, a_power), (b, b_power) = self._values(), self._checked(other)._values()
        delta = self.delta / 4  # For each norm, and for the squares of the sum and of the difference.
        value, eps = self._kind.inner(a, b), self._kind.eps_at(delta)
        error = eps * sqrt(self._size(a, delta)[2]) * sqrt(self._size(b, delta)[2]) if eps < 1 else inf
        centre = self._kind.inner(self._kind.covered(a), self._kind.covered(b))
        return _scaled(_around(value, centre - error, centre + error), a_power + b_power)

    def _totals(self, ids: Array, question: str, at_once: int) -> tuple[Array, Array, Array]:
        self._require(question, isinstance(self._kind, Count), "kind 'count'")
        assert isinstance(self._kind, Count)
        values, power = self._values()
        error = self._kind.eps_at(self.delta / 2 / at_once) * sqrt(self._size(values, self.delta / 2)[2] / 2)
        totals = self._kind.totals(ids, values)
        return _times(totals, power), _times(totals - error, power), _times(totals + error, power)

    def count(self, keys: Any) -> Estimate:
        """The total of one key, or arrays for many. Each has an error that scales with the stream's l2 norm."""
        single = is_single(keys)
        ids = [batch.open(self._point)[0] for batch in batches([keys] if single else keys, None)]
        found = self._totals(np.concatenate([np.empty(0, np.uint64), *ids]), "count", 1)
        return Estimate(*(float(part[0]) if single else part for part in found))

    def top(self, k: int = 10) -> list[tuple[Key, Estimate]]:
        """Up to `k` keys with the largest totals, by size. All their intervals hold together.

        Keys are noticed by their traffic, the sum of their weights' sizes: one that is not a candidate has
        had at most `top_floor`. After deletions, a key with a large total can be below that.
        """
        leaders, k = self._settled.leaders, whole("k", k)
        values, lows, highs = self._totals(leaders.ids, "top", CAPACITY)
        sure_lows, sure_highs = leaders.bounds()
        refuted = (highs < sure_lows) | (lows > sure_highs)
        values = values.clip(sure_lows, sure_highs)
        lows = np.where(refuted, sure_lows, lows.clip(sure_lows, values))
        highs = np.where(refuted, sure_highs, highs.clip(values, sure_highs))
        # An estimate of 0 is no reason to leave a key out, unless its total is certainly under the floor.
        listed = np.flatnonzero((values != 0) | (np.maximum(-sure_lows, sure_highs) > leaders.floor))
        order = sorted(listed, key=lambda at: (-abs(values[at]), key_bytes(leaders.keys.item(at))))[:k]
        return [(leaders.keys[at], Estimate(float(values[at]), float(lows[at]), float(highs[at]))) for at in order]

    @property
    def top_floor(self) -> float:
        """No key that `top(1024)` overlooks has a total above this in size. It is at most 1/1025 of all traffic."""
        self._require("top_floor", self.kind == "count", "kind 'count'")
        return self._settled.leaders.floor

    def _checked(self, other: Any) -> "Sketch":
        if not isinstance(other, Sketch):
            raise InputError(f"Expected another Sketch, not {type(other).__name__}.")
        for name in (*_SETTINGS, "_shape"):
            if getattr(self, name) != getattr(other, name):
                raise InputError(
                    f"The sketches differ in {name.strip('_')}: {getattr(self, name)!r} and {getattr(other, name)!r}. "
                    "Make both with the same settings."
                )
        return other

    @property
    def _shape(self) -> tuple[int, int]:
        return self._kind.rows, self._kind.width

    def __add__(self, other: "Sketch") -> "Sketch":
        return self._with(self._settled.merged(self._checked(other)._settled))

    def __radd__(self, other: Any) -> "Sketch":
        """So that `sum` works, which starts from 0."""
        return self._with(self._settled) if type(other) is int and other == 0 else NotImplemented

    def __sub__(self, other: "Sketch") -> "Sketch":
        counters, leaders, updates = self._checked(other)._settled
        return self._with(self._settled.merged(_State(-counters, -leaders, updates)))

    def __eq__(self, other: object) -> bool:
        """Equal settings and equal counters."""
        if not isinstance(other, Sketch) or repr(self) != repr(other) or self._shape != other._shape:
            return False
        return not (self._settled.counters + -other._settled.counters).carried().planes.any()

    def _saved(self) -> Saved:
        counters, leaders, updates = self._settled
        counters = counters.carried()
        keys = json.dumps([[key.hex()] if isinstance(key, bytes) else key for key in leaders.keys])
        parameters = {name: getattr(self, name) for name in _SETTINGS}
        parameters |= {
            "shape": self._shape,
            "lowest": counters.lowest,
            "updates": updates,
            "has_deletions": leaders.has_deletions,
        }
        arrays = {"counters": counters.planes.astype(np.int32), "ids": leaders.ids, "tallies": leaders.tallies}
        return Saved(
            "sketch",
            parameters,
            {**arrays, "floor": np.array([leaders.floor]), "keys": np.frombuffer(keys.encode(), np.uint8)},
        )

    def save(self, path: PathLike) -> None:
        """Write a file that `lowdist.load` and `lowdist sketch` open."""
        write_saved(path, self._saved())

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch._restore, (self._saved(),)

    @classmethod
    def _restore(cls, saved: Saved) -> "Sketch":
        settings, arrays, sketch = saved.parameters, saved.arrays, cls.__new__(cls)
        rows, width = (whole("shape", size) for size in settings["shape"])
        listed = [
            bytes.fromhex(key[0]) if isinstance(key, list) else plain_key(key)
            for key in json.loads(arrays["keys"].tobytes())
        ]
        planes, ids = (
            arrays["counters"].astype(np.int64, casting="safe"),
            arrays["ids"].astype(np.uint64, casting="safe"),
        )
        if (
            planes.shape[1:] != (rows * width,)
            or not len(planes)
            or arrays["tallies"].shape != (3, len(listed))
            or ids.shape != (len(listed),)
        ):
            raise ValueError("its parts do not fit together")
        sketch._set_up(settings, (rows, width))
        keys = np.empty(len(listed), object)
        keys[:] = listed
        leaders = Leaders(ids, keys, arrays["tallies"], float(arrays["floor"][0]), bool(settings["has_deletions"]))
        sketch._state = _State(
            Exact(planes, whole("lowest", settings["lowest"], least=-64, most=64)), leaders, int(settings["updates"])
        )
        return sketch


def _around(value: float, low: float, high: float) -> Array:
    """An interval that is not about `value`, stretched to hold it."""
    return np.array([value, min(low, value), max(high, value)])


def _times(values: Array, power: int) -> Array:
    with np.errstate(over="ignore"):
        return np.ldexp(values, power)


def _scaled(parts: Array, power: int) -> Estimate:
    """An interval stays true where its ends leave float64's range."""
    value, low, high = _times(parts, power).tolist()
    if parts[1] < parts[2] and not 1e-300 < max(abs(low), abs(high)) < inf:
        low, high = (nextafter(low, -inf) if parts[1] < 0 or low else 0.0), nextafter(high, inf)
    return Estimate(value, low, high)
