"""Stage 1: local domains, and the polynomial, hybrid and RBF fits on them."""
