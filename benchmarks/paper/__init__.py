"""The five tables of Gao, Ye, Yin, Zeng and Zhang. Run `python -m benchmarks.paper`."""
