"""Finding files, opening them, and planning how they are read."""
