"""A reader for each format of file, but for text and xarray's."""
