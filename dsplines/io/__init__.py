"""Point readers, and the stores for models and grids."""
