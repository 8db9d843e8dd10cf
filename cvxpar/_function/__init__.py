"""PARs as plain functions of NumPy arrays."""
