"""One entry for each method."""
