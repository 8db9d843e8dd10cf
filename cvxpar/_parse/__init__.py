"""Reading a `cp.Problem` into a model, and writing an answer back."""
