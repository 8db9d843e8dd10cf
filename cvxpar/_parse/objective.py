"""Reading an objective into a smooth loss, PAR terms and trees of other atoms."""

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.symbolic import SymbolicTerm
from cvxpar._core.symbolic.evaluate import is_affine
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._core.symbolic.tree import Node
from cvxpar._parse.data_checks import FINITE, NotDCPError
from cvxpar._parse.forms import recognise_form
from cvxpar._parse.learned import has_learned_step, learned_term
from cvxpar._parse.recognise import LossBlock, recognise, with_labels
from cvxpar._parse.smooth_builder import SmoothBuilder
from cvxpar._parse.trees import TreeReader
from cvxpar._parse.weights import is_logistic, split_objective


def read_objective(
    objective: cp.Expression, sign: float, trees: TreeReader, builder: SmoothBuilder
) -> tuple[SmoothLoss, tuple[SymbolicTerm, ...]]:
    """Read sign * objective into a smooth loss and symbolic terms.

    The PAR terms are added to `trees.terms`.
    """
    affine = trees.affine
    width = affine.width
    weights, linear, constant, _ = split_objective(objective, sign, affine)
    blocks: dict[int, LossBlock] = {}
    symbolic = []
    for atom, weight in weights:
        if is_affine(atom):  # the argument of a logistic atom, standing alone
            key = next(id(a) for a, _ in weights if is_logistic(a) and a.args[0] is atom)
            if key in blocks and (labelled := with_labels(blocks[key], weight)):
                blocks[key] = labelled
            else:
                argument = affine(atom)
                linear = linear + argument.as_matrix(width).T @ weight
                constant += argument.offset @ weight
        elif kind_of(atom) is Kind.INDICATOR:
            trees.implied += atom.args
        elif isinstance(atom, ParAtom) and is_affine(atom.args[0]):
            trees.add_terms(atom, weight)
        elif has_learned_step(atom):
            trees.learned[id(atom)] = learned_term(atom, weight, affine)
        elif not affine.literal and (block := recognise(atom, weight, affine)):
            blocks[id(atom)] = block
        else:
            symbolic.append(_symbolic(atom, weight, trees))
    return builder.build(list(blocks.values()), linear, constant), tuple(symbolic)


def _symbolic(atom: cp.Expression, weight: Array, trees: TreeReader) -> SymbolicTerm:
    node = trees.tree(atom)
    assert isinstance(node, Node)
    upward = atom.is_convex() and not np.any(weight < 0)
    if not (upward or (atom.is_concave() and not np.any(weight > 0))):
        raise NotDCPError(
            f"The objective's term {atom} breaks the DCP rules. Apart from PAR terms "
            f"it must be convex under Minimize and concave under Maximize. {FINITE}"
        )
    form = None if trees.affine.literal else recognise_form(atom, weight, trees.affine)
    return SymbolicTerm(node, weight, form)
