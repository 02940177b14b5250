"""The scikit-learn face of the package. It knows no model's mathematics."""
