"""Node matrices, propagation and error measures, on plain arrays."""
