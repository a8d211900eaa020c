"""NumPy and SciPy on one block. No Dask, no files."""
