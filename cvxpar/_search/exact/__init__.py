"""Searching a model whose PARs have jumps or gaps, or stand in nonconvex constraints."""
