"""Points moved to lower the worst ratio."""
