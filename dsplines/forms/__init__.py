"""The mathematics of thin-plate, tensor-product and rational splines, on plain arrays."""
