"""Searching all the columns of a matrix variable at once, in matrix products."""
