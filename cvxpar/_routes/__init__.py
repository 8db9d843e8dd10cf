"""The tables that say which steps a model gets, and the sizes that decide."""
