"""A user's own convex model: the estimators, their program, and their family."""
