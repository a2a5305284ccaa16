"""Files that hold a tree."""
