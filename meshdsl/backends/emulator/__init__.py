"""A simulated chip behind the wire protocols of real instruments."""
