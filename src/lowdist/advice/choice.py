"""Comparing the options and choosing one for each need. `Findings` holds the outcome as plain data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from lowdist.advice.option import Option
from lowdist.distances.metrics import METRICS

KEPT_EPS = 0.2  # Up to this, an option counts as keeping every distance.
# As a rule of thumb, 1 - recall grows as the number of rows to this power. A map of Fashion-MNIST showed 0.27.
_GROWTH_OF_MISSES = 1 / 3


class Goal(NamedTuple):
    """The recall to reach, and how many of the rows it was measured on."""

    recall: float
    rows: int  # The number of rows in the input.
    is_sampled: bool
    stored: int  # The number of rows that were searched.
    has_queries: bool = False  # Whether the user gave queries. Pickles of release 0.2.0 lack this field.

    def is_met_by(self, option: Option) -> bool:
        """Return whether the option can be expected to reach the recall on all the rows.

        More rows can lower the recall, so on a sample it needs a margin. A command that is given the recall needs no
        margin, but its measured recall must still reach the goal. On the user's queries, any other option must reach it
        with the low end of its interval.
        """
        expected = option.recall.low if self.has_queries and not option.holds_recall else option.recall.value
        if self.is_sampled and not option.holds_recall:
            expected = 1 - (1 - option.recall.low) * (self.rows / self.stored) ** _GROWTH_OF_MISSES
        return not option.needs_originals and expected >= self.recall

    def smallest(self, options: Iterable[Option]) -> Option | None:
        """Return the option with the fewest bytes in all, shared parts included."""
        return min(options, key=lambda option: (option.total_bytes(self.rows), -option.recall.value), default=None)


class Choices(NamedTuple):
    """The advised option for each need, among those that have a command; or None if no option meets that need."""

    plain: Option | None
    floats: Option | None  # Plain vectors, but not int8.
    every_distance: Option | None
    smallest: Option | None
    serving: Option | None = None  # The compact index. Pickles of release 0.2.0 lack this field.


def beats(one: Option, other: Option) -> bool:
    """Return whether `one` Pareto-dominates `other` in bytes, recall and eps."""
    ours, theirs = ((option.row_bytes, -option.recall.value, option.eps or 0.0) for option in (one, other))
    return not one.needs_originals and ours != theirs and all(a <= b for a, b in zip(ours, theirs, strict=True))


def rank_options(options: Sequence[Option]) -> list[Option]:
    """Set each option's `beaten_by`, and sort them for the table: plain vectors, codes, the index; and largest first.

    A dominated option names the smallest one that dominates it, of its own kind (plain vectors or codes) if possible.
    It names the index only if nothing else dominates it.
    """

    def dominated_by(option: Option) -> str | None:
        dominating = [other for other in options if beats(other, option) and not option.needs_originals]
        dominating.sort(key=lambda o: (o.is_index, o.is_plain != option.is_plain, o.row_bytes, -o.recall.value))
        return dominating[0].name if dominating else None

    marked = [replace(option, beaten_by=dominated_by(option)) for option in options]
    return sorted(
        marked, key=lambda o: (o.needs_originals, o.is_index, not o.is_plain, -round(o.row_bytes, 1), -o.recall.value)
    )


def make_choices(options: Sequence[Option], goal: Goal) -> Choices:
    # The index meets only its own need: programs expect the other choices to give rows with a certificate.
    runnable = [option for option in options if option.command and not option.is_index]

    def smallest(suits: Callable[[Option], bool]) -> Option | None:
        return goal.smallest(option for option in runnable if goal.is_met_by(option) and suits(option))

    def keeps_every_distance(option: Option) -> bool:
        """A sample lacks most close pairs, so only a command that is given an eps can vouch for them."""
        is_kept = option.eps is not None and option.eps <= KEPT_EPS
        return option.family == "compress by eps" or (is_kept and not goal.is_sampled)

    return Choices(
        plain=smallest(lambda option: option.is_plain),
        floats=smallest(lambda option: option.is_plain and option.dtype != "int8"),
        every_distance=smallest(keeps_every_distance)
        or max(filter(keeps_every_distance, runnable), key=lambda o: o.recall.value, default=None),
        smallest=smallest(lambda option: True),
        serving=goal.smallest(option for option in options if option.is_index and goal.is_met_by(option)),
    )


class Findings(NamedTuple):
    """Everything that `advise` found."""

    options: tuple[Option, ...]
    choices: Choices
    goal: Goal
    left_out: dict[str, str]  # The reason, by the option's name.
    width: int
    row_bytes: float  # The bytes of one input row.
    queries: int
    pairs: int  # The number of pairs checked for each option.
    k: int
    distance: str
    seed: int
    has_faiss: bool
    # Pickles of release 0.2.0 lack these fields.
    tuning_queries: int | None = None  # How many more of the user's queries the methods got. None if rows stood in.
    copy_share: float = 0.0  # Of the user's test queries, how many are among the rows that were searched.

    @property
    def has_ratios(self) -> bool:
        return METRICS[self.distance].has_ratios
