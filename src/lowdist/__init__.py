"""Make data smaller while keeping its distances, and prove on the data how well that went.

The names below are the public interface; every module is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from lowdist._released import forward_moved_modules as _forward_moved_modules

__version__ = "0.2.0"
_forward_moved_modules()

if TYPE_CHECKING:
    from lowdist.advice.advice import Advice as Advice
    from lowdist.advice.advise import advise as advise
    from lowdist.api.audit import audit as audit
    from lowdist.api.compact_index import CompactIndex as CompactIndex
    from lowdist.api.compress import compress as compress
    from lowdist.api.embed import embed as embed
    from lowdist.api.evaluate import evaluate as evaluate
    from lowdist.api.evaluation import Evaluation as Evaluation
    from lowdist.api.load import load as load
    from lowdist.api.recall import recall as recall
    from lowdist.api.reduce import reduce as reduce
    from lowdist.auditing.result import Audit as Audit
    from lowdist.certificates.certificate import Certificate as Certificate
    from lowdist.certificates.embedding import Embedding as Embedding
    from lowdist.compression.compressed import Compressed as Compressed
    from lowdist.formats.output.maps import export as export
    from lowdist.formats.reading import read as read
    from lowdist.formats.writing import write as write
    from lowdist.geometry.check import MetricReport as MetricReport
    from lowdist.geometry.check import check as check
    from lowdist.geometry.cuts import Cut as Cut
    from lowdist.geometry.cuts import sparsest_cut as sparsest_cut
    from lowdist.geometry.furthest import furthest_pair as furthest_pair
    from lowdist.projections.bounds import min_dim as min_dim
    from lowdist.projections.projection import Projection as Projection
    from lowdist.runtime.errors import InputError as InputError
    from lowdist.runtime.errors import LowdistError as LowdistError
    from lowdist.runtime.errors import TargetNotMet as TargetNotMet
    from lowdist.runtime.estimate import Estimate as Estimate
    from lowdist.search.grids.ball_grid import BallGrid as BallGrid
    from lowdist.search.grids.ball_ladder import BallLadder as BallLadder
    from lowdist.search.index import Index as Index
    from lowdist.search.results import Neighbors as Neighbors
    from lowdist.sketches.sketch import Sketch as Sketch
    from lowdist.spaces.distances import Distances as Distances
    from lowdist.spaces.graph import Graph as Graph
    from lowdist.spaces.objects import Objects as Objects
    from lowdist.spaces.points import Points as Points
    from lowdist.spaces.tree import Tree as Tree

# Imported on first use, so that `lowdist --help` does not wait for Numba and SciPy.
_HOMES = {
    "Advice": "advice.advice",
    "Audit": "auditing.result",
    "BallGrid": "search.grids.ball_grid",
    "BallLadder": "search.grids.ball_ladder",
    "Certificate": "certificates.certificate",
    "CompactIndex": "api.compact_index",
    "Compressed": "compression.compressed",
    "Cut": "geometry.cuts",
    "Distances": "spaces.distances",
    "Embedding": "certificates.embedding",
    "Estimate": "runtime.estimate",
    "Evaluation": "api.evaluation",
    "Graph": "spaces.graph",
    "Index": "search.index",
    "InputError": "runtime.errors",
    "LowdistError": "runtime.errors",
    "MetricReport": "geometry.check",
    "Neighbors": "search.results",
    "Objects": "spaces.objects",
    "Points": "spaces.points",
    "Projection": "projections.projection",
    "Sketch": "sketches.sketch",
    "TargetNotMet": "runtime.errors",
    "Tree": "spaces.tree",
    "advise": "advice.advise",
    "audit": "api.audit",
    "check": "geometry.check",
    "compress": "api.compress",
    "embed": "api.embed",
    "evaluate": "api.evaluate",
    "export": "formats.output.maps",
    "furthest_pair": "geometry.furthest",
    "load": "api.load",
    "min_dim": "projections.bounds",
    "read": "formats.reading",
    "recall": "api.recall",
    "reduce": "api.reduce",
    "sparsest_cut": "geometry.cuts",
    "write": "formats.writing",
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for a lazy one.
    __all__ = list(_HOMES)
    del TYPE_CHECKING

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'lowdist' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f"lowdist.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*_HOMES, "__version__"]
