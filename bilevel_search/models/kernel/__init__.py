"""Kernel models on their folds."""
