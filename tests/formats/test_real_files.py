"""Other people's files. Set LOWDIST_DATA to their folder, whose README.md lists each with its count."""

import os
import re
from pathlib import Path

import pytest

import lowdist

FOLDER = Path(os.environ.get("LOWDIST_DATA", "absent"))
LISTING = (FOLDER / "README.md").read_text() if (FOLDER / "README.md").exists() else ""
FILES = re.findall(r"^\| (\w+/\S+) \| (\d+) \|", LISTING, re.MULTILINE)
UNREAD = LISTING.partition("These do not open")[2]  # Formats that have no reader yet.
KINDS = {"graphs": lowdist.Graph, "distances": lowdist.Distances, "trees": lowdist.Tree, "vectors": lowdist.Points}

pytestmark = pytest.mark.skipif(not LISTING, reason="LOWDIST_DATA is not set")


def test_the_listing_is_complete():
    assert {name for name, _ in FILES} == {str(path.relative_to(FOLDER)) for path in FOLDER.glob("*/*")}


@pytest.mark.parametrize(
    ("name", "count"),
    [
        pytest.param(
            *file, marks=[pytest.mark.xfail(strict=True)] if file[0] in UNREAD and "mash" not in file[0] else []
        )
        for file in FILES
    ],
)
def test_opens_with_its_count(name, count):
    space = lowdist.read(FOLDER / name, **{"columns": (1, 2, 3)} if name.endswith(".cedge") else {})
    assert len(space) == len(space.labels) == int(count)
    assert type(space) is (lowdist.Points if "berlin52" in name else KINDS[name.split("/")[0]])


@pytest.mark.parametrize("name", ["eurodist.csv", "gr17.tsp", "treezilla.dist"])
def test_real_tables_that_are_not_metrics(name):
    assert not lowdist.check(lowdist.read(FOLDER / "distances" / name)).is_metric
    assert lowdist.check(lowdist.read(FOLDER / "distances" / name, repair=True)).is_metric
