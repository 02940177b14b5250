"""The SVM in cvxpy: the back end, and the paper's program."""
