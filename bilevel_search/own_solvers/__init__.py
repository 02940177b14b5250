"""Where scikit-learn's own solvers stop: retracing them, probing them, and a twin's answer."""
