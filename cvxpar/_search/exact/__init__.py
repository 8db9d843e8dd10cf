"""The searches that may make claims, on which the proofs of discrete answers rest."""
