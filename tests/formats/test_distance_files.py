"""Distances, from every format that can hold them."""

import pytest
from format_samples import DISTANCES, LETTERS, TABLE, UNLABELLED, table_of
from format_samples import read as read

from lowdist import Distances


@pytest.mark.parametrize("name", DISTANCES)
def test_labelled_distances(name, read):
    table = read(name, DISTANCES[name])
    assert (type(table), table.labels) == (Distances, LETTERS)
    assert (table_of(table) == TABLE).all()


@pytest.mark.parametrize("name", UNLABELLED)
def test_unlabelled_distances(name, read):
    assert (table_of(read(name, UNLABELLED[name])) == TABLE).all()


def test_tsplib_coordinates(read):
    text = "NAME: t\nDIMENSION: 2\nEDGE_WEIGHT_TYPE: {}\nNODE_COORD_SECTION\n1 {}\n2 {}\n"
    assert read("a.tsp", text.format("EUC_2D", "0 0", "1 1")).distance(0, 1) == 2**0.5
    assert read("a.tsp", text.format("EUC_2D", "0 0", "1 1"), kind="distances").distance(0, 1) == 1
    # The first two cities of att48 and of burma14.
    assert read("a.tsp", text.format("ATT", "6734 1453", "2233 10")).distance(0, 1) == 1495
    assert read("a.tsp", text.format("GEO", "16.47 96.10", "16.47 94.44")).distance(0, 1) == 153
