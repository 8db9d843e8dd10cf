"""Solving a convex model, with its entries exactly on their levels."""
