"""The model language, from syntax to a checked definition."""
