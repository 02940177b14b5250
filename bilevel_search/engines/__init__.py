"""Solvers of the convex programs. They know only arrays. Private."""
