"""Writing a proof that `cvxpar/verify.py` checks. Nothing here needs to be trusted."""
