"""Files that hold strings to compare."""
