"""Files that hold one array."""
