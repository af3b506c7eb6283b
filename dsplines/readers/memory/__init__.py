"""Points that the caller holds, in memory or in Dask."""
