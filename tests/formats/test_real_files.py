"""Other people's files. Set LOWDIST_DATA to their folder, whose README.md lists each with its count."""

import os
import re
from pathlib import Path

import pytest

import lowdist

FOLDER = Path(os.environ.get("LOWDIST_DATA", "absent"))
LISTING = (FOLDER / "README.md").read_text() if (FOLDER / "README.md").exists() else ""
FILES = re.findall(r"^\| (\w+/\S+) \| (\d+) \|", LISTING, re.MULTILINE)
OPTIONS = {"graphs/cal.cedge": {"columns": (1, 2, 3)}, "trees/COI_AIC.bionj": {"repair": True}}
KINDS = {"graphs": lowdist.Graph, "distances": lowdist.Distances, "trees": lowdist.Tree}

pytestmark = pytest.mark.skipif(not LISTING, reason="LOWDIST_DATA is not set")


def test_the_listing_is_complete():
    assert {name for name, _ in FILES} == {str(path.relative_to(FOLDER)) for path in FOLDER.glob("*/*")}


@pytest.mark.parametrize(("name", "count"), FILES)
def test_opens_with_its_count(name, count):
    space = lowdist.read(FOLDER / name, **OPTIONS.get(name, {}))
    assert len(space) == len(space.labels) == int(count)
    assert type(space) is (lowdist.Points if "berlin52" in name else KINDS.get(name.split("/")[0], lowdist.Points))


@pytest.mark.parametrize("name", ["eurodist.csv", "gr17.tsp", "treezilla.dist"])
def test_real_tables_that_are_not_metrics(name):
    assert not lowdist.check(lowdist.read(FOLDER / "distances" / name)).is_metric
    assert lowdist.check(lowdist.read(FOLDER / "distances" / name, repair=True)).is_metric
