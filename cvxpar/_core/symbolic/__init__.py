"""What CVXPY's atoms are, and what they come to at a point."""
