__version__ = "1.2.0"

# Raised whenever the same job may now get a better answer, so that stored results are not passed off as current.
SOLVER = 5
