"""A place for new points among coordinates that were fitted, from their distances to the old points."""
