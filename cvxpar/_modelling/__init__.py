"""The CVXPY side: the atom, and the model that every solver reads."""
