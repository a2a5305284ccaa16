"""Tables in several files: which files count, and the columns that live in their paths and metadata."""
