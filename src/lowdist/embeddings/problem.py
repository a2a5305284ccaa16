"""What a method gets, and what it offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowdist.certificates.embedding import Embedding, Map, Step
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.spaces.protocol import Ruler, Space

EXACT = "every distance is kept exactly"


class Candidate(NamedTuple):
    method: str
    coords: Any
    map: Map | None = None  # None if it cannot place new points.
    theorem: str | None = None  # What is proven of it, if the space is a metric.
    lower_bound: float | None = None


@dataclass
class Job:
    """`latest` and `best` are kept up to date between a method's candidates, for it to steer by."""

    space: Space
    norm: str
    dim: int | None
    distortion: float | None
    seed: int
    proven: bool
    audited: bool
    latest: Embedding | None = None
    best: Embedding | None = None
    estimates: list[Step] = field(default_factory=list)  # Tries that a method did not offer for an audit.
    rng: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng([self.seed, 4])

    @cached_property
    def ruler(self) -> Ruler:
        return self.space._ruler()

    @cached_property
    def classes(self) -> Array:
        return self.ruler.zero_classes()

    @cached_property
    def distinct(self) -> Array:
        return np.flatnonzero(self.classes == np.arange(len(self.classes)))

    @property
    def last_distortion(self) -> float:
        return self.latest.certificate.distortion if self.latest and self.latest.certificate else 1.0

    def meets(self, embedding: Embedding | None) -> bool:
        if embedding is None or (self.dim is not None and embedding.dim > self.dim):
            return False
        return embedding.certificate is None or not embedding.certificate.misses(distortion=self.distortion)

    def require_norm(self, method: str, *norms: str) -> None:
        if self.norm not in norms:
            raise InputError(
                f"The {method} method gives {' or '.join(norms)} coordinates, not {self.norm}. Ask for norm {norms[0]}."
            )


Method: TypeAlias = Callable[[Job], Iterator[Candidate]]
