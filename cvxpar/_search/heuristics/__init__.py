"""Searching the points whose PAR arguments are all on levels."""
