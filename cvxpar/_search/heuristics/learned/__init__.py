"""Choosing steps and offsets along with the levels."""
