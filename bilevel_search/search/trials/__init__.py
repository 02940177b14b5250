"""Sampling, within a budget, the parameters that iP-DwCA cannot move."""
