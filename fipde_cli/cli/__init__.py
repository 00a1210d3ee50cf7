"""Typer commands and Rich output: parse, call, print."""
