"""The mesh, its Bernstein-Bezier pieces, the extension stencils and evaluation."""
