"""Deciding what is proved about a point."""
