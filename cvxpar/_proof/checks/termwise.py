"""The bound that needs no witness: each term at its least value."""

from cvxpar._core.model.model import Model
from cvxpar._proof.bound import Bound, best_bound, least_by_terms
from cvxpar._proof.claims import Claim


def termwise_bound(model: Model) -> Bound:
    return best_bound(Claim(least_by_terms(model), "the least value of each term"))
