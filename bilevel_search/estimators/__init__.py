"""The estimators that the package adds to scikit-learn."""
