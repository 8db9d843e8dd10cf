"""The options, limits, history and parallel work that every method shares."""
