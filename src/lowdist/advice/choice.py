"""Which options nothing beats, and which to take for each need."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from lowdist.advice.option import Option

KEPT_EPS = 0.2  # Up to this, an option counts as keeping every distance.


class Choices(NamedTuple):
    """Among the options that have a command. None where there is no such option."""

    plain: Option | None
    smallest: Option | None
    every_distance: Option | None


def beats(one: Option, other: Option) -> bool:
    ours, theirs = ((option.row_bytes, -option.untied_recall, option.eps) for option in (one, other))
    return not one.needs_originals and ours != theirs and all(a <= b for a, b in zip(ours, theirs, strict=True))


def compared(options: Sequence[Option]) -> list[Option]:
    """Largest first. A beaten one names its smallest better, which is of its own kind if there is such."""

    def better(option: Option) -> str | None:
        rivals = [rival for rival in options if beats(rival, option) and not option.needs_originals]
        rivals.sort(key=lambda rival: (rival.is_plain != option.is_plain, rival.row_bytes, -rival.untied_recall))
        return rivals[0].name if rivals else None

    marked = [replace(option, beaten_by=better(option)) for option in options]
    return sorted(marked, key=lambda option: (not option.is_plain, -option.row_bytes, -option.untied_recall))


def choices(options: Sequence[Option], recall: float, count: int) -> Choices:
    """The fewest bytes in all, shared parts included, that reach `recall`."""

    def smallest(among: list[Option]) -> Option | None:
        return min(among, key=lambda option: (option.total_bytes(count), -option.untied_recall), default=None)

    runnable = [option for option in options if option.command]
    enough = [option for option in runnable if option.untied_recall >= recall]
    keeping = [option for option in runnable if option.eps <= KEPT_EPS]
    return Choices(
        plain=smallest([option for option in enough if option.is_plain]),
        smallest=smallest(enough),
        every_distance=smallest([option for option in keeping if option in enough] or keeping),
    )
