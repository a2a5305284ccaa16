"""The report on rows that were compressed for dot products. Those have no ratios, so it shows no pairs."""

from collections.abc import Sequence
from html import escape
from importlib.metadata import version

from lowdist.certificates.figures import Figures
from lowdist.report.charts import Picture
from lowdist.report.page import figure_list, section, write_html
from lowdist.runtime.files.replacing import PathLike

_DEFINITION = (
    "The error of a row is the Euclidean length of the row minus its decoded form. The bound is the worst case, for a "
    "query that points along that error, so most dot products are off by far less."
)


def write_dot_page(
    path: PathLike,
    heading: str,
    bound: str,
    miss: str,
    figures: Figures,
    pictures: Sequence[Picture],
    notes: Sequence[str],
    call: str,
) -> None:
    """`bound` is the sentence on the error of dot products. `miss` says why the result was refused, if it was."""
    style, verdict, notes = ("fails", f"No. {miss}", [bound, *notes]) if miss else ("", bound, notes)
    sections = [
        *(section(*picture) for picture in pictures),
        section("Notes and limits", "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in notes) + "</ul>"),
        section("How to reproduce this", f"<pre>{escape(call)}</pre>", f"lowdist {version('lowdist')}", wide=True),
    ]
    header = (
        f'<header class="{style}"><div class="soft">Can I trust these dot products?</div><h1>{escape(verdict)}</h1>'
        f'{escape(heading)}{figure_list(figures)}<p class="soft">{_DEFINITION}</p></header>'
    )
    write_html(path, heading, f"{header}<main>{''.join(sections)}</main>")
