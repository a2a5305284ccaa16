"""Files that hold a matrix of distances."""
