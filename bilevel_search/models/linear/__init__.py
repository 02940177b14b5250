"""Linear models on their folds."""
