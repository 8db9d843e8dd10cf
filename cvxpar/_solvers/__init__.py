"""The solvers of continuous models, and the witnesses that their proofs need."""
