"""Symbolic and exact proofs about a mesh."""
