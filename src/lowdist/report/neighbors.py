"""A folding entry of a report, which sets two lists of neighbours side by side."""

from collections.abc import Callable, Sequence
from html import escape

_LISTED = 10


def neighbor_entry(
    name: str, figures: str, lists: dict[str, Sequence[int]], cell: Callable[[int], str], *, is_open: bool
) -> str:
    """`name` is HTML, and so is what `cell` gives for a position. `lists` has the two by their headings."""
    (first, old), (second, new) = lists.items()
    sides = {}
    for heading, own, other, mark in ((first, old, new, tag("lost", "lost")), (second, new, old, tag("gained", "new"))):
        kept = set(other)
        sides[heading] = [mark * (position not in kept) + cell(position) for position in own[:_LISTED]]
    return folding_entry(name, figures, sides, is_open=is_open)


def tag(style: str, word: str) -> str:
    return f'<span class="tag {style}">{word}</span> '


def folding_entry(name: str, figures: str, sides: dict[str, list[str]], *, is_open: bool) -> str:
    """`name` and the items of the `sides` are HTML."""
    columns = "".join(
        f'<div><div class="soft">{escape(heading)}</div><ol>{"".join(f"<li>{item}</li>" for item in items)}</ol></div>'
        for heading, items in sides.items()
    )
    return (
        f'<details{" open" * is_open}><summary><span class="figures">{escape(figures)}</span>{name}</summary>'
        f'<div class="sides">{columns}</div></details>'
    )
