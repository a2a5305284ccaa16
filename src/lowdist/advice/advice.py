"""`Advice`: the result of `advise`."""

from dataclasses import asdict
from math import isinf
from typing import Any

from lowdist.advice import wording
from lowdist.advice.choice import Findings
from lowdist.advice.option import Option
from lowdist.report.comparison import Comparison, OptionPoint
from lowdist.runtime.files.replacing import PathLike, check_destination


class Advice:
    """The result of `advise`: every option with its figures, and which of them to use.

    Print it for a table, a verdict and the calls to make. In a notebook it is shown as HTML. Only `advise` creates
    one.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((50, 8), np.float32)
    >>> advice = lowdist.advise(rows)
    >>> advice.sampled
    False
    >>> print(advice)
    50 rows of 8 numbers, 32 bytes a row, by Euclidean distance.
    ...
    """

    def __init__(self, _findings: Findings) -> None:
        self._found = _findings

    @property
    def options(self) -> tuple[Option, ...]:
        """Every `Option` that worked and is smaller than the input, in the order of the printed table."""
        return self._found.options

    @property
    def plain(self) -> Option | None:
        """The smallest option that gives plain vectors, reaches the recall and has a lowdist command; or None."""
        return self._found.choices.plain

    @property
    def smallest(self) -> Option | None:
        """The smallest plain vectors or codes that reach the recall and have a lowdist command; or None."""
        return self._found.choices.smallest

    @property
    def serving(self) -> Option | None:
        """The option for serving searches, which is a `CompactIndex` that reaches the recall; or None."""
        return self._found.choices.serving

    @property
    def sampled(self) -> bool:
        """Whether the figures come from a sample of the rows, and not from all of them."""
        return self._found.goal.is_sampled

    def __repr__(self) -> str:
        return f"Advice({len(self.options)} options for {self._found.goal.rows:,} x {self._found.width:,})"

    def __str__(self) -> str:
        return wording.format_advice(self._found)

    def _repr_html_(self) -> str:
        return self._comparison().for_a_notebook()

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page that plots each option's recall and worst pair against its size.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. An existing file is replaced.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((50, 8), np.float32)
        >>> advice = lowdist.advise(rows)
        >>> advice.report("advice.html")
        >>> from pathlib import Path
        >>> "float16" in Path("advice.html").read_text("utf-8")
        True
        """
        check_destination(path)
        self._comparison().write(path)

    def to_dict(self) -> dict[str, Any]:
        """Return all the findings as plain data, as `lowdist advise --json` prints them.

        Returns
        -------
        dict
            The sizes and settings, every option under `"options"`, the reasons for those `"left_out"`, the
            `"notes"`, the `"verdict"`, and the `"advised"` option for each need. It is ready for strict JSON: an
            infinite eps is the string `"Infinity"`. The recalls rest on so many `"queries"`, which are yours if
            `"queries_given"`, and else rows that stood in.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((50, 8), np.float32)
        >>> advice = lowdist.advise(rows)
        >>> facts = advice.to_dict()
        >>> facts["rows"], list(facts["advised"])
        (50, ['plain', 'floats', 'every_distance', 'smallest', 'serving'])
        """
        found = self._found
        return {
            "rows": found.goal.rows,
            "dim": found.width,
            "input_row_bytes": found.row_bytes,
            "k": found.k,
            "distance": found.distance,
            "seed": found.seed,
            "wanted_recall": found.goal.recall,
            "sampled": self.sampled,
            "rows_searched": found.goal.stored,
            "queries": found.queries,
            "queries_given": found.goal.has_queries,
            "tuning_queries": found.tuning_queries,
            "pairs": found.pairs,
            "options": [_option_dict(option) for option in found.options],
            "left_out": dict(found.left_out),
            "notes": list(wording.notes(found)),
            "verdict": wording.verdict(found),
            "advised": {
                need: option and {"name": option.name, "command": option.command}
                for need, option in found.choices._asdict().items()
            },
        }

    def _comparison(self) -> Comparison:
        found = self._found
        marks = [
            OptionPoint(o.name, o.family, o.row_bytes, o.recall.value, o.eps, o.unbeaten, o in found.choices)
            for o in found.options
        ]
        return Comparison(
            heading=wording.heading(found),
            verdict=wording.verdict(found),
            is_sampled=self.sampled,
            table=wording.table(found),
            notes=list(wording.notes(found)),
            steps=wording.steps(found),
            marks=marks,
            k=found.k,
            scope=wording.scope(found),
            wanted_recall=found.goal.recall,
        )


def _option_dict(option: Option) -> dict[str, Any]:
    eps = "Infinity" if option.eps is not None and isinf(option.eps) else option.eps
    return {**asdict(option), "recall": option.recall._asdict(), "eps": eps, "unbeaten": option.unbeaten}
