"""Draw docs/images/index-peers.png from the table of approximate indexes in docs/benchmarks.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent.parent
_STYLES = {
    "lowdist": {"color": "#0a7d3b", "marker": "D", "linewidth": 2.4, "zorder": 4},
    "rabitqlib IVF": {"color": "#1f62c4", "marker": "o"},
    "rabitqlib HNSW": {"color": "#1f62c4", "marker": "P", "linestyle": ":"},
    "faiss IVF, fast-scan RaBitQ": {"color": "#8a4fb8", "marker": "^", "linestyle": "--"},
    "faiss IVF, fast-scan PQ": {"color": "#c2571a", "marker": "s", "linestyle": "--"},
    "faiss HNSW": {"color": "#6b7280", "marker": "v", "linestyle": ":"},
    "turbovec": {"color": "#b08900", "marker": "X", "linestyle": ":"},
}


def read_table(name: str) -> list[list[tuple[int, ...]]]:
    """For each of the two recalls: the bytes a row and the queries a second of each of a library's settings."""
    row = re.search(
        rf"^\| {re.escape(name)} \| (.* a second.*) \|$", (DOCS / "benchmarks.md").read_text(), re.MULTILINE
    )
    cells = [re.findall(r"([\d,]+) bytes, ([\d,]+) a second", cell) for cell in row[1].split("|")] if row else [[], []]
    return [[tuple(int(number.replace(",", "")) for number in point) for point in cell] for cell in cells]


def main() -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for name, style in _STYLES.items():
        for panel, points in zip(panels, read_table(name), strict=True):
            if points:
                panel.plot(*zip(*points, strict=True), label=name, markersize=6, **style)
    for panel, recall in zip(panels, (0.9, 0.95), strict=True):
        panel.set(title=f"At a recall of {recall} (up and left is better)", xscale="log", yscale="log")
        panel.set_xticks(sizes := [100, 200, 500, 1000, 2000], [f"{size:,}" for size in sizes])
        panel.set_yticks(speeds := [2000, 5000, 10_000, 20_000, 50_000], [f"{speed:,}" for speed in speeds])
        panel.set_xlabel("bytes a row (float32 takes 1,536)")
        panel.minorticks_off()
        panel.grid(color="#e5e7eb")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("queries a second, on one thread")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(DOCS / "images" / "index-peers.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
