"""Netlist to Mesh: cycles, columns and permutations."""
