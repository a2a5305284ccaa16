"""What the fitted methods share."""
