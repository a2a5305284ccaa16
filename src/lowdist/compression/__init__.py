"""`compress`: the fewest bytes that keep every distance, or the neighbours."""
