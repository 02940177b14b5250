"""All that needs cvxpy. It is imported only on request. Private."""
