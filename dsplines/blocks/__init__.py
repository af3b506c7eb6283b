"""What is done to one block of cells, on NumPy arrays, without Dask or files."""
