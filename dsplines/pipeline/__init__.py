"""The stages of a fit, and the only place that builds Dask graphs."""
