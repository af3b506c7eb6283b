"""What a grid holds and where its nodes lie, on plain arrays: no Dask, xarray or files."""
