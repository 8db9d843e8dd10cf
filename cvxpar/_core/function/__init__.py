"""The PAR, on NumPy arrays and as a CVXPY atom."""
