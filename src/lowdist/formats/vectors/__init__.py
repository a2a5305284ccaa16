"""Files that hold rows of numbers, with no header to interpret."""
