"""How kernels are compiled. Only this folder leans on Numba's private interfaces."""
