"""One file for each method. Each takes a model and returns a point."""
