"""The ruler for rows under a norm."""

from lowdist.inputs.arrays import Rows
from lowdist.rulers.dense import DenseRuler
from lowdist.rulers.ruler import Ruler
from lowdist.rulers.sparse import SparseRuler
from lowdist.runtime import sparse


def ruler_for(rows: Rows, norm: str) -> Ruler:
    """The rows must be finite."""
    return SparseRuler(rows, norm) if sparse.issparse(rows) else DenseRuler(rows, norm)
