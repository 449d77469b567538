"""Target matrix to Settings."""
