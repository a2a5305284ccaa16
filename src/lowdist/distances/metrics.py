"""The registry of the metrics on vectors that `distance=` and `--distance` can name.

Other modules ask a `Metric` what it needs, rather than comparing its name. To add a metric:

1. Add it to `INDEX_METRICS`, with its flags; or to `METRICS`, if recall and `CompactIndex` can use it too.
   The choices and help of `--distance` follow from them.
2. Give `Index` a way to search by it. `search/metrics.py` says how.
3. Describe it in the docstrings of `Index` and `Neighbors`. If users may know it by other names, list those in the
   synonyms of `runtime/options.py`, which only improve error messages. For `NeighborsTransformer`, list it under
   scikit-learn's name in `sklearn.py`.

The commands `index`, `search` and `duplicates` then take it too. An eps is about Euclidean distances of the rows, so
only the two metrics that are such distances have one. `compress` and `advise` also take dot products, without an eps.

Two other kinds of distance are not here. l1 and linf are the `norm` of `Points` (see `norms.py`). Distances between
strings and sets belong to `Objects` (`NAMED_DISTANCES` in `spaces/objects.py`), and `lowdist audit --distance` takes
those names too. "hamming" and "jaccard" are among them, on items that are not packed.

This module is plain data, so that the command line can build its help from it without importing NumPy.
"""

from typing import NamedTuple

from lowdist.runtime.options import check_choice


class Metric(NamedTuple):
    """A way to compare two vectors. Smaller is nearer. It need not obey the triangle inequality."""

    name: str
    title: str
    """Its name in a sentence."""
    formula: str
    """The number that a search returns, in words."""
    is_nonnegative: bool = True
    """Whether equal rows are at 0 and no rows are nearer, as `slack` and the search for duplicates need."""
    error_quantity: str | None = None
    """For a metric that can have a certificate, the quantity whose relative error is `eps`.

    That quantity must be proportional to the squared Euclidean distance of the rows, normalized if `normalizes`.
    """
    normalizes: bool = False
    """Whether rows are scaled to length 1 first. Certificates and reports call such a metric cosine.

    A row of zeros is then an error. Nothing may centre the rows, because their directions depend on the origin.
    """
    takes_bits: bool = False
    """Whether rows are bits, and not numbers."""
    has_similarity: bool = False
    """Whether it is 1 minus a similarity, by which users may give a threshold."""

    @property
    def has_ratios(self) -> bool:
        """Whether a ratio of new to old value means something, so that there can be an eps."""
        return self.error_quantity is not None


EUCLIDEAN = Metric("euclidean", "Euclidean distance", "the straight-line distance", error_quantity="a squared distance")
COSINE = Metric(
    "cosine", "cosine", "1 - cosine similarity", error_quantity="1 - cosine", normalizes=True, has_similarity=True
)
DOT = Metric("dot", "dot product", "minus the dot product", is_nonnegative=False)
HAVERSINE = Metric("haversine", "great-circle distance", "kilometres between latitudes and longitudes in degrees")
HAMMING = Metric("hamming", "Hamming distance", "the number of bits that differ", takes_bits=True)
JACCARD = Metric(
    "jaccard",
    "Jaccard distance",
    "also called tanimoto: 1 - the share of set bits in common",
    takes_bits=True,
    has_similarity=True,
)

METRICS = {metric.name: metric for metric in (EUCLIDEAN, COSINE, DOT)}
INDEX_METRICS = METRICS | {"hamming": HAMMING, "jaccard": JACCARD, "tanimoto": JACCARD, "haversine": HAVERSINE}
NONNEGATIVE_METRICS = {name: metric for name, metric in INDEX_METRICS.items() if metric.is_nonnegative}
CERTIFIED_METRICS = {name: metric for name, metric in METRICS.items() if metric.has_ratios}


def check_metric(name: object, among: dict[str, Metric] = METRICS, option: str = "distance") -> Metric:
    """Return the metric that a user named, or raise an error that lists the choices."""
    return among[check_choice(option, name, among)]


def normalizes(name: str | None) -> bool:
    """Whether the named metric scales rows to length 1. A reader asks this before the name has been checked."""
    return name in METRICS and METRICS[name].normalizes
