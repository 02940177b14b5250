"""Helpers that know nothing of searches or models: threads, memory, randomness and the like."""
