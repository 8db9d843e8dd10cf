"""The runner, with the options, budgets, store and records of a solve."""
