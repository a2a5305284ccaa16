"""A folding entry of a report, which sets two lists of neighbours side by side."""

from collections.abc import Callable, Sequence
from html import escape

_LISTED = 10


def neighbor_entry(
    name: str, figures: str, lists: dict[str, Sequence[int]], cell: Callable[[int], str], *, is_open: bool
) -> str:
    """`name` is HTML, and so is what `cell` gives for a position. `lists` has the two by their headings."""
    (first, old), (second, new) = lists.items()
    columns = []
    for heading, own, other, tag, word in ((first, old, new, "lost", "lost"), (second, new, old, "gained", "new")):
        mark, kept = f'<span class="tag {tag}">{word}</span> ', set(other)
        items = "".join(f"<li>{mark * (position not in kept)}{cell(position)}</li>" for position in own[:_LISTED])
        columns.append(f'<div><div class="soft">{escape(heading)}</div><ol>{items}</ol></div>')
    return (
        f'<details{" open" * is_open}><summary><span class="figures">{escape(figures)}</span>{name}</summary>'
        f'<div class="sides">{"".join(columns)}</div></details>'
    )
