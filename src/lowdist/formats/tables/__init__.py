"""Tables of cells, and what they mean: points, distances or edges."""
