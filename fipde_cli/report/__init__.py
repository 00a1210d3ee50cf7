"""Figures, tables and pages, drawn from stored data alone."""
