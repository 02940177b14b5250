"""Kernel matrices, and the solvers that work on them."""
