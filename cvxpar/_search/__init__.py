"""The searches over levels and segments."""
