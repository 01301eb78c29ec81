"""Pure functions that size the paper's algorithms for the worst data, and prove their bounds."""
