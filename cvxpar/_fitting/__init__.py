"""The CVXPY problems behind the estimators."""
