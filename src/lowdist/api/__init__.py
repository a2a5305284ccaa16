"""The doors of the calls whose results can be drawn: check the arguments, call down, attach the report."""
