"""The stages of a fit and of a grid, and how they run on Dask."""
