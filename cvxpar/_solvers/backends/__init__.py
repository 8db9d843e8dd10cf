"""Writing a model as a conic or mixed-integer program, and calling outside solvers on it."""
