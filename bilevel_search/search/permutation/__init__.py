"""The permutation test: what its shuffles share, and how many are solved together."""
