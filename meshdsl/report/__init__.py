"""Diagrams, plots, pages and comparisons."""
