"""A linear map fitted to the worst pairs."""
