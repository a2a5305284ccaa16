"""Where pickles of earlier releases look for things that have since moved. Add to this; never remove.

A pickle names every class that is reachable from its object, private ones too. That includes the subclasses of `str`
that the readers use for cells, which can end up as labels. So moving or renaming any such class needs an entry here.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# A module that is gone, and the present home of each name that a pickle can ask it for. A package has none.
_MOVED = {
    "advice.findings": {"Findings": "advice.choice"},
    "advice.trying": {"advise": "advice.advise"},
    "certificates.audit": {"audit": "api.audit"},
    "embeddings.chooser": {"embed": "api.embed"},
    "embeddings.cuts": {"Cut": "geometry.cuts", "sparsest_cut": "geometry.cuts"},
    "embeddings.furthest": {"furthest_pair": "geometry.furthest"},
    "embeddings.placing.starts": {"Lateration": "embeddings.placing.search"},
    "embeddings.placing.watch": {"Watch": "embeddings.placing.placing_map"},
    "embeddings.properties": {"MetricReport": "geometry.check", "check": "geometry.check"},
    "formats.saved": {"load": "api.load"},
    "inputs._edge_kernels": {"Listings": "inputs.graphs._edge_kernels"},
    "inputs.capacities": {"Repeats": "inputs.graphs.capacities"},
    "neighbors": {},
    "neighbors.cubes": {"FullTable": "search.grids.cubes", "LazyCubes": "search.grids.cubes"},
    "neighbors.filters": {"Coded": "_released", "Filter": "_released"},
    "neighbors.grid": {"BallGrid": "search.grids.ball_grid", "Centres": "search.grids.ball_grid"},
    "neighbors.index": {"Index": "search.index", "Neighbors": "search.results"},
    "neighbors.ladder": {"BallLadder": "search.grids.ball_ladder"},
    "neighbors.results": {"Neighbors": "search.results"},
    "neighbors.segments": {"Segment": "_released"},
    "projections.output": {"_block_images": "projections.distributed"},
    "reduction.chooser": {"reduce": "api.reduce"},
    "rulers": {},
    "rulers.sets": {"Sets": "distances.sets"},
    "runtime.container": {"Saved": "runtime.files.container"},
    "search.exact.index": {"Index": "search.index"},
    "sketches.estimate": {"Estimate": "runtime.estimate"},
    "spaces.lazy_rows": {"_checked": "inputs.distributed", "joined": "inputs.distributed"},
    "spaces.space": {"Sets": "distances.sets"},
}


class Segment(tuple[object, ...]):
    """Of an index of the first release: its rows come first, and are all that is needed."""

    def __new__(cls, *parts: object) -> "Segment":
        return super().__new__(cls, parts)


Coded = Segment


class Filter:
    """Of such an index too. It is made again from the rows."""


class _Forwarder:
    """A finder and loader for those modules, asked only after the real ones have been looked for."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != "lowdist" or inner not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=not _MOVED[inner])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _MOVED[module.__name__.partition(".")[2]].items():
            setattr(module, name, getattr(import_module(f"lowdist.{home}"), name))


def forward_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())
