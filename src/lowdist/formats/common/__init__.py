"""What formats of several kinds share."""
