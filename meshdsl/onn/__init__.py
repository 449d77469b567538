"""Optical neural networks: meshes with electro-optic activations between them."""
