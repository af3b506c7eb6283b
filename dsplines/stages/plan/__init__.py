"""Second: the method, the mesh and the blocks."""
