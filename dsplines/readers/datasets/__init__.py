"""Points in xarray objects, NetCDF files and Zarr stores."""
