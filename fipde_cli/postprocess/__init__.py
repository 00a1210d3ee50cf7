"""What a control leads to: paths, statistics, the cost to go and the density."""
