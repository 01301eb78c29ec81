"""The experiments that `experiments.py` runs. Each `run` prints a table and returns its figure."""
