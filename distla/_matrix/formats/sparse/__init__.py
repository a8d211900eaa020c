"""Sparse matrices on disk."""
