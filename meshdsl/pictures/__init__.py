"""Diagrams, plots and pages."""

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
DIAGRAM_SUFFIXES = (*PLOT_SUFFIXES, ".dot")
