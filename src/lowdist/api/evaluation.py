"""`Evaluation`: the result of `evaluate`."""

from copy import deepcopy
from typing import Any

from lowdist.certificates.figures import figure_lines, interval_text
from lowdist.evaluation.answers import wording
from lowdist.evaluation.answers.findings import Findings
from lowdist.report.evaluation_page import write_evaluation_page
from lowdist.runtime.files.replacing import PathLike, check_destination
from lowdist.runtime.notices import html_table


class Evaluation(Findings):
    """The result of `evaluate`: the recall of an index, and the queries on which it did worst.

    Print it for the findings in words. It holds none of the vectors, and can be pickled.

    Attributes
    ----------
    recall : Estimate
        `value` is the mean of `per_query`. If the queries are a random sample, the mean recall of further queries like
        them is between `low` and `high`, except with probability `delta`.
    per_query : numpy.ndarray
        For each query, the share of its `k` true neighbours that its answer holds.
    k : int
        The number of neighbours that recall counts.
    distance : str
        What the true neighbours were found by.
    delta : float
        The probability that the interval misses the true recall.
    ids : {"labels", "positions", "one-based"}
        What the ids of the answers were read as.
    short : tuple of int
        The positions of the queries whose answers have fewer than `k` ids.
    repeated : dict
        For the position of each query whose answer names a row more than once, a tuple of those ids.
    unknown : dict
        For the position of each query whose answer has ids that no row has, a tuple of them.
    notes : tuple of str
        What was assumed, and any sign that the call does not describe the index, such as another distance.

    Examples
    --------
    >>> import lowdist
    >>> found = lowdist.evaluate([[0], [1], [5], [9]], [[0.2], [8]], [[0, 1], [3, 7]])
    >>> found.per_query.tolist(), found.unknown
    ([1.0, 0.5], {1: (7,)})
    """

    def to_dict(self) -> dict[str, Any]:
        """Return the findings in a form that strict JSON allows, as `lowdist evaluate --json` prints them.

        Returns
        -------
        dict
            The attributes, the numbers of `"rows"` and `"queries"`, and up to 20 `"worst_queries"`. Each of those has
            its true neighbours under `"nearest"`, and its answer under `"found"`, with at most 100 of either.

        Examples
        --------
        >>> import lowdist
        >>> facts = lowdist.evaluate([[0], [1], [5], [9]], [[0.2], [8]], [[0, 1], [3, 1]]).to_dict()
        >>> facts["recall"]["value"], facts["worst_queries"][0]["nearest"][1]
        (0.75, {'position': 2, 'label': 2, 'outcome': 'miss'})
        """

        def query(position: int) -> dict[str, Any]:
            return {"position": position, "label": self._query_labels[position] if self._query_labels else position}

        return {
            "recall": self.recall._asdict(),
            "k": self.k,
            "distance": self.distance,
            "delta": self.delta,
            "ids": self.ids,
            "rows": self._rows,
            "queries": len(self.per_query),
            "per_query": self.per_query.tolist(),
            "short": list(map(query, self.short)),
            "repeated": [query(at) | {"ids": list(ids)} for at, ids in self.repeated.items()],
            "unknown": [query(at) | {"ids": list(ids)} for at, ids in self.unknown.items()],
            "worst_queries": deepcopy(list(self._worst)),
            "notes": wording.notes(self),
        }

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page: the verdict, the spread of the recall, and the worst queries.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. An existing one is replaced.

        Raises
        ------
        InputError
            If the path is a folder, or its folder does not exist.

        Examples
        --------
        >>> import lowdist
        >>> lowdist.evaluate([[0], [1], [5], [9]], [[0.2], [8]], [[0, 1], [3, 1]]).report("recall.html")
        """
        check_destination(path)
        write_evaluation_page(path, self)

    def __str__(self) -> str:
        return "\n".join([wording.heading(self), *figure_lines(wording.figures(self)), *wording.notes(self)])

    def __repr__(self) -> str:
        queries = wording.queries_text(len(self.per_query))
        return f"<Evaluation of {queries}: recall at {self.k:,} is {interval_text(self.recall, self.delta)}>"

    def _repr_html_(self) -> str:
        notes = [("note", text) for text in wording.notes(self)]
        return html_table("Evaluation", [("measured", wording.heading(self)), *wording.figures(self), *notes])
