"""Bilevel programs that users write in cvxpy."""
