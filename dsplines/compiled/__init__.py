"""How kernels are compiled, and the vector type in which they are written."""
