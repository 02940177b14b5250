"""Penalised least squares in cvxpy: the back end, and the paper's programs."""
