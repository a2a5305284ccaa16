"""`advise`: try every way of shrinking on the user's rows, through the same doors as a user, and compare them."""
