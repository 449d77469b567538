"""Text to Netlist: parsing, evaluation and source positions."""
