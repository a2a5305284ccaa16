"""Writing files safely, and the saved-file container."""
