"""`Audit`: a certificate together with the recall, the worst pairs and rows, and the figures of groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from lowdist.auditing import wording
from lowdist.auditing.records import AuditedPair, AuditedRow, AuditFields
from lowdist.certificates.certificate import Certificate, describe, json_value, summary_rows
from lowdist.runtime.notices import html_table
from lowdist.runtime.rounding import in_full


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Audit(AuditFields):
    """The result of `audit`: a `Certificate`, together with the recall and the pairs and rows that changed most.

    It has all the fields of a certificate, and equals one that has the same. Print it for the findings in words.

    Attributes
    ----------
    recall : Estimate or None
        The mean share of a query's `k` nearest rows in the space that a search of the coordinates finds. Without
        `queries`, rows stand in for them, and queries of another kind can fare worse. None if it was not measured.
    cross_recall : Estimate or None
        The same for the coordinates' queries searching the original rows, as after a change of model when the stored
        rows are still the old ones. None unless both sides are vectors of one width, each with its own queries.
    k : int
        The number of neighbours that recall counts.
    worst_rows : tuple of AuditedRow
        Up to 100 rows that changed most, worst first. All rows are screened roughly, and the likeliest few hundred are
        measured, so this is a ranking and not a bound. Rows that changed by less than 0.1% are left out.
    usual_change : float or None
        The median `change` of random rows.
    outstanding_rows : int
        How many of the measured rows changed far more than is usual. They are the first of `worst_rows`.
    stretched_pairs : tuple of AuditedPair
        Of the pairs checked, the 10 with the greatest ratio of new to old distance, worst first. Rows that are copies
        of each other on both sides may be listed only once.
    shrunk_pairs : tuple of AuditedPair
        The 10 with the least ratio.
    pairs_outside : int or None
        The number of pairs that miss the `eps` given to `audit`. None without one, or if the pairs were sampled.
    ignore_below_to_pass : float or None
        If only near-duplicates miss that `eps`, an `ignore_below` that leaves them out. For a sample it covers only the
        pairs that are listed.
    groups : tuple of AuditedGroup
        The figures of each group that `by` gives, lowest recall first.
    unmatched : tuple of (int, int)
        With `common`, the numbers of rows that only the space has, and that only the coordinates have.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((100, 16))
    >>> found = lowdist.audit(rows, -rows)  # All distances are kept, but old and new rows cannot be mixed.
    >>> found.eps, found.recall.value, found.cross_recall.value < 0.01
    (0.0, 1.0, True)
    """

    def _certificate(self) -> Certificate:
        return Certificate(**{own.name: getattr(self, own.name) for own in fields(Certificate)})

    def __eq__(self, other: object) -> bool:
        return self._certificate() == (other._certificate() if isinstance(other, Audit) else other)

    def __hash__(self) -> int:
        return hash(self._certificate())

    def to_dict(self, *, full: bool = False) -> dict[str, Any]:
        """Return the findings in a form that strict JSON allows.

        Parameters
        ----------
        full : bool, default False
            Add the attributes of `Audit` to those of the certificate, as `lowdist audit --json` prints them.

        Returns
        -------
        dict
            What `Certificate.to_dict` gives. With `full`, `"queries"` is the number of your queries, or None if rows
            stood in for them.

        Raises
        ------
        TypeError
            If `full` is given by position.

        Examples
        --------
        >>> import lowdist
        >>> facts = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]]).to_dict(full=True)
        >>> facts["claim"], facts["recall"]["value"], facts["shrunk_pairs"][0]["new"]
        ('measured', 1.0, 3.0)
        """
        return self._certificate().to_dict() | (own_fields(self) if full else {})

    def misses(
        self, eps: float | None = None, distortion: float | None = None, recall: float | None = None
    ) -> list[str]:
        """List the given limits that do not hold.

        Parameters
        ----------
        eps : float, optional
            The largest `eps` to accept, as in `Certificate.misses`.
        distortion : float, optional
            The largest `distortion` to accept.
        recall : float, optional
            The recall that the low end of the interval must reach. One that was not measured is a miss.

        Returns
        -------
        list of str
            The name and value of each limit that is missed. It is empty if all hold.

        Raises
        ------
        TypeError
            If a limit is not a number.

        Examples
        --------
        >>> import lowdist
        >>> found = lowdist.audit([[0, 0], [1, 0], [0, 5], [1, 7]], [[0], [1], [2], [9]], k=1)
        >>> found.misses(recall=0.9)
        ['recall 0.9']
        """
        is_missed = recall is not None and (self.recall.low if self.recall else 0.0) < recall - 1e-12
        return Certificate.misses(self, eps, distortion) + [f"recall {in_full(recall or 0)}"] * is_missed

    def describe(self, labels: Sequence[Any] | None = None) -> str:
        """Return the findings in words, as `print` shows them.

        Parameters
        ----------
        labels : sequence, optional
            A label for each point, by which to name the worst pairs. By default they are named by position.

        Returns
        -------
        str
            A few lines, in which every bound is rounded outwards.

        Raises
        ------
        IndexError
            If `labels` is too short to name one of the worst pairs.

        Examples
        --------
        >>> import lowdist
        >>> print(lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]]).describe(["a", "b", "c"]))
        Measured: all 3 pairs were checked.
        ...
        Most shrunk:    'a' and 'b' (rows 0 and 1), -40%.
        ...
        """
        return "\n".join([describe(self, labels), *wording.lines(self, labels)])

    def _repr_html_(self) -> str:
        return html_table("Certificate", [*summary_rows(self, None), *wording.figures(self, None)])


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _plain(own) for name, own in value._asdict().items()}
    return list(map(_plain, value)) if isinstance(value, tuple) else json_value(value)


def own_fields(audit: Audit) -> dict[str, Any]:
    """Return for JSON what an audit has beyond its certificate."""
    names = [own.name for own in fields(Audit)[len(fields(Certificate)) :] if not own.name.startswith("_")]
    return {name: _plain(getattr(audit, name)) for name in names} | {"queries": audit._scope.queries}


def with_positions(audit: Audit, position: Callable[[int], int]) -> Audit:
    """Return the audit with every position translated."""

    def pairs(own: tuple[AuditedPair, ...]) -> tuple[AuditedPair, ...]:
        return tuple(pair._replace(first=position(pair.first), second=position(pair.second)) for pair in own)

    def row(own: AuditedRow) -> AuditedRow:
        old, new = (tuple(map(position, part)) for part in (own.old_neighbors, own.new_neighbors))
        return own._replace(position=position(own.position), old_neighbors=old, new_neighbors=new)

    high, low = (own and (position(own[0]), position(own[1])) for own in (audit.most_expanded, audit.most_contracted))
    return replace(
        audit,
        most_expanded=high,
        most_contracted=low,
        stretched_pairs=pairs(audit.stretched_pairs),
        shrunk_pairs=pairs(audit.shrunk_pairs),
        worst_rows=tuple(map(row, audit.worst_rows)),
    )
