"""Typed results, their Zarr store and their report."""
