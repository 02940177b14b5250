"""Model families: an estimator and its folds as a bilevel problem. Private."""
