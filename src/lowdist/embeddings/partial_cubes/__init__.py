"""Exact l1 coordinates for partial cubes, the graphs that sit in a hypercube with all their distances."""
