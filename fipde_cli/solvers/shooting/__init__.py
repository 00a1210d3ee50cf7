"""A search among optimal paths, and then a network feedback trained around the best."""
