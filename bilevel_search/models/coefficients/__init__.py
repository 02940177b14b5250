"""Linear models that state their problem on one fold, and take all else from one base."""
