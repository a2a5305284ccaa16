"""JSON and JSON Lines: parsed, found to be records, and given the meaning of any other table."""
