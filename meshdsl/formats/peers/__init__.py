"""Designs to and from other tools. None of those tools is a required dependency."""
