"""Recognising kinked and grouped atoms, in the objective and in constraints, as blocks of rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, flatten, positions, selection
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.blocks import MAX_BUDGETS, Budget, Cone, NormLimits, RowBlock, Sum, Walls
from cvxpar._core.model.curves import NegativeEntropy, NegativeLog, Power
from cvxpar._core.model.design import Design
from cvxpar._core.model.functions import (
    ABSOLUTE,
    HINGE,
    WALL,
    Exponential,
    Grouped,
    LogSumExps,
    Maxima,
    Norms,
    Piecewise,
    RowFunction,
    SecondOrderCones,
)
from cvxpar._core.model.losses import Squares
from cvxpar._core.symbolic.evaluate import is_affine, is_fixed
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.affine import Affine, add, concatenate, stacked_matrix
from cvxpar._parse.linearize import Linearizer, flat_value
from cvxpar._parse.recognise import recognise, unreduced
from cvxpar._parse.weights import split_objective

_MIRRORED = (Kind.MIN, Kind.MINIMUM)
_LARGEST = (Kind.ABS, Kind.NORM_INF, Kind.MAX, Kind.MAXIMUM, *_MIRRORED)
_CURVES = (Kind.POWER, Kind.LOG, Kind.LOG1P, Kind.ENTR)
_MINUS = np.array(-1.0)


def recognise_form(atom: cp.Expression, weight: Array, read: Linearizer) -> Sum | None:
    """Return the convex term weight @ atom in blocks, or None if it is not recognised."""
    kind = kind_of(atom)
    nothing = Sum((), np.zeros(read.width))
    if kind is Kind.PARTIAL_PROBLEM or not (kind or isinstance(atom, ParAtom)):
        return None
    if kind in (Kind.MAXIMUM, Kind.MINIMUM) and len(atom.args) == 2:
        sides = [_affine(arg, atom.shape, read) for arg in atom.args]
        if sides[0] and sides[1]:
            first, second = sides[0], sides[1]
            if kind in _MIRRORED:
                first, second = first.times(_MINUS), second.times(_MINUS)
            if not is_fixed(atom.args[0]):
                first, second = second, first
            return _hinge(first, second, np.abs(weight), read.width)
    if kind in _LARGEST and kind is not Kind.ABS:
        rows = largest_rows(atom, read)
        if rows is None:
            return None
        return replace(nothing, blocks=_grouped(Maxima, *rows, np.abs(weight), read.width))
    if kind in (Kind.KL_DIV, Kind.REL_ENTR):
        return _divergence(atom, weight, read)
    if kind in _CURVES:
        return _curve(atom, weight, read)
    argument = _affine(atom.args[0], atom.args[0].shape, read)
    if argument is None:
        return None
    if kind in (Kind.ABS, Kind.NORM1):
        weight = weight if kind is Kind.ABS else unreduced(atom, weight)
        blocks = _rowwise(partial(Piecewise, pieces=ABSOLUTE), argument, weight, read.width)
    elif isinstance(atom, ParAtom):
        pieces = atom.par._pieces.negated if atom.is_only_concave else atom.par._pieces
        is_held_down = np.all(weight <= 0 if atom.is_only_concave else weight >= 0)
        if not (is_held_down and np.any(np.less(*pieces.end_slopes))):
            return None
        order = argument.unordered(np.arange(weight.size)) if weight.all() else weight != 0
        piecewise = partial(Piecewise, pieces=pieces.take(order))
        blocks = _rowwise(piecewise, argument, np.abs(weight), read.width)
    elif kind is Kind.EXP:
        blocks = _rowwise(Exponential, argument, weight, read.width)
    elif kind is Kind.LOG_SUM_EXP or (kind is Kind.PNORM and atom.p == 2):
        function = Norms if kind is Kind.PNORM else LogSumExps
        blocks = _grouped(function, argument, _outputs(atom), weight, read.width)
    else:
        return None
    return replace(nothing, blocks=blocks)


def _curve(atom: cp.Expression, weight: Array, read: Linearizer) -> Sum | None:
    """Return a power, a logarithm or an entropy of affine rows in blocks, or None."""
    kind = kind_of(atom)
    inner = atom.args[0]
    function: Callable[[Array], RowFunction] = NegativeEntropy if kind is Kind.ENTR else NegativeLog
    if kind is Kind.POWER:
        p = float(atom.p.value)
        has_abs = kind_of(inner) is Kind.ABS
        if p in (0, 1) or (has_abs and p < 1):
            return None
        inner = inner.args[0] if has_abs else inner
        function = partial(Power, p=p, is_even=has_abs or not atom._domain())
    argument = _affine(inner, inner.shape, read)
    if argument is None or not weight.all():  # a row without weight still has its domain
        return None
    argument = argument.plus(np.ones(argument.size)) if kind is Kind.LOG1P else argument
    return Sum(_rowwise(function, argument, np.abs(weight), read.width), np.zeros(read.width))


def _divergence(atom: cp.Expression, weight: Array, read: Linearizer) -> Sum | None:
    """Write kl_div(z, y) or rel_entr(z, y), for a fixed y, as y times the entropy of z / y."""
    argument = _affine(atom.args[0], atom.shape, read)
    if argument is None or not (is_fixed(atom.args[1]) and weight.all()):
        return None
    y = flat_value(atom.args[1], atom.shape)
    if not np.all((y > 0) & (y < np.inf)):
        return None
    blocks = _rowwise(NegativeEntropy, argument.over(y), weight * y, read.width)
    if kind_of(atom) is Kind.REL_ENTR:
        return Sum(blocks, np.zeros(read.width))
    linear = -(argument.as_matrix(read.width).T @ weight)
    return Sum(blocks, linear, float(weight @ (y - argument.offset)))


def largest_rows(expr: cp.Expression, read: Linearizer) -> tuple[Affine, Array] | None:
    """Write each entry of `expr` as the maximum of some affine rows, or return None.

    Return the rows, and for each the entry of `expr` that it belongs to. For a minimum, they are
    the rows of its negative.
    """
    kind = kind_of(expr)
    if argument := _affine(expr, expr.shape, read):
        return argument, np.arange(expr.size)
    if kind is Kind.ADD:
        return _shifted_rows(expr, read)
    if kind not in _LARGEST:
        return None
    parts = []
    entries = []
    for arg in expr.args:
        if kind in (Kind.MAX, Kind.MAXIMUM):  # these may hold further maxima
            inner = None if kind_of(arg) in _MIRRORED else largest_rows(arg, read)
        else:
            inner = largest_rows(arg, read) if is_affine(arg) else None
        if inner is None:
            return None
        rows, entry = inner
        if kind in (Kind.MAXIMUM, Kind.MINIMUM) and arg.size != expr.size:
            if rows.size != arg.size:
                return None
            rows = rows.take(flatten(positions(arg.shape), expr.shape))
            entry = np.arange(expr.size)
        elif kind in (Kind.MAX, Kind.MIN, Kind.NORM_INF):
            entry = _outputs(expr)[entry]
        if kind in (Kind.ABS, Kind.NORM_INF):
            signs = [1, -1]
        elif kind in _MIRRORED:
            signs = [-1]
        else:
            signs = [1]
        parts += [rows.times(np.array(float(sign))) for sign in signs]
        entries += [entry] * len(signs)
    return concatenate(parts), np.concatenate(entries)


def _shifted_rows(total: cp.Expression, read: Linearizer) -> tuple[Affine, Array] | None:
    """Do what `largest_rows` does for a maximum plus constants, such as abs(r) - epsilon."""
    moving = [arg for arg in total.args if not is_fixed(arg)]
    if len(moving) > 1 or moving[0].size != total.size or kind_of(moving[0]) in _MIRRORED:
        return None
    found = largest_rows(moving[0], read)
    shift = sum(flat_value(arg, total.shape) for arg in total.args if is_fixed(arg))
    if found is None or not (np.isrealobj(shift) and np.isfinite(shift).all()):
        return None
    return found[0].plus(np.asarray(shift)[found[1]]), found[1]


def recognise_limit(
    constraint: cp.Constraint, read: Linearizer
) -> Budget | Walls | NormLimits | None:
    """Return a convex inequality in blocks, or None if it is not recognised."""
    if kind_of(constraint) is not Kind.INEQUALITY or read.literal or not constraint.size:
        return None
    if walls := _walls(constraint, read):
        return walls
    if constraint.size > 1:
        return _norm_limits(constraint, read)
    weights, linear, constant, is_rounded = split_objective(constraint.expr, 1.0, read)
    if is_rounded or not np.isfinite(constant) or any(is_affine(atom) for atom, _ in weights):
        return None
    forms = [recognise_form(atom, weight, read) for atom, weight in weights]
    if not all(form and all(map(_is_homogeneous, form.blocks)) for form in forms):
        return None if linear.any() else _ball(weights, -constant, read)
    form = sum(filter(None, forms), Sum((), linear, constant))
    return Budget(form) if form.blocks else None


def _is_homogeneous(block: RowBlock) -> bool:
    return isinstance(block.function, Piecewise | Norms | Maxima)


def _walls(constraint: cp.Constraint, read: Linearizer) -> Walls | None:
    """Read maximum <= affine, or affine <= minimum, as a wall on each row; or return None."""
    left, right = constraint.args
    atom, side, sign = (right, left, 1.0) if kind_of(right) in _MIRRORED else (left, right, -1.0)
    bound = _affine(side, constraint.shape, read)
    found = largest_rows(atom, read) if atom.size == constraint.size else None
    if not (found and bound and np.isfinite(bound.offset).all()):
        return None
    rows, entry = found
    bound = bound.take(entry).times(np.array(sign))
    rows = rows.plus(bound.offset) if is_fixed(side) else add([rows, bound])
    if rows.remainder is not None:  # a block would keep the rounded offset alone
        return None
    matrix = rows.as_matrix(read.width)
    block = RowBlock.of(matrix, rows.offset, Piecewise(np.ones(rows.size), WALL))
    return Walls(Sum((block,), np.zeros(read.width)), entry)


def _norm_limits(constraint: cp.Constraint, read: Linearizer) -> NormLimits | None:
    """Read norms at most affine rows, or sums of squares at most constants, as cones; or None."""
    left, side = constraint.args
    heads = _affine(side, constraint.shape, read)
    if left.size != constraint.size or not heads or heads.remainder is not None:
        return None
    radius: Array | float = 0.0
    if kind_of(left) is Kind.PNORM and left.p == 2:
        parts = [(left.args[0], _outputs(left))]
    elif is_fixed(side) and np.all(heads.offset > 0) and (parts := _squared_parts(left)):
        radius = np.sqrt(heads.offset)
        heads = Affine.constant(radius)
    else:
        return None
    tails = [rows for each, _ in parts if (rows := _affine(each, each.shape, read))]
    if len(tails) < len(parts) or not np.isfinite(heads.offset).all():
        return None
    group = np.concatenate([np.arange(heads.size), *(entry for _, entry in parts)])
    matrix = canonical(stacked_matrix([heads, *tails], read.width))
    offset = np.concatenate([each.offset for each in (heads, *tails)])
    block = RowBlock.of(matrix, offset, SecondOrderCones(np.ones(heads.size), group))
    return NormLimits(Sum((block,), np.zeros(read.width)), radius)


def _squared_parts(expr: cp.Expression) -> list[tuple[cp.Expression, Array]]:
    """Return the expressions whose squares add up to `expr`, or none if it is no such sum.

    With each goes, for each of its entries, the entry of `expr` that it adds to.
    """
    kind = kind_of(expr)
    if kind is Kind.POWER and expr.p.value == 2:
        return [(expr.args[0], np.arange(expr.size))]
    if kind is Kind.QUAD_OVER_LIN and is_fixed(expr.args[1]) and flat_value(expr.args[1], ()) == 1:
        return [(expr.args[0], _outputs(expr))]
    if kind is Kind.SUM:
        return [(each, _outputs(expr)[entry]) for each, entry in _squared_parts(expr.args[0])]
    if kind is Kind.ADD and all(arg.shape == expr.shape for arg in expr.args):
        parts = list(map(_squared_parts, expr.args))
        return [part for each in parts for part in each] if all(parts) else []
    return []


def with_few_budgets(cones: list[Cone]) -> tuple[Cone, ...]:
    """Return the same constraints, with the budgets of one norm as cones if there are many."""
    if sum(isinstance(cone.limit, Budget) for cone in cones) <= MAX_BUDGETS:
        return tuple(cones)
    limits = (isinstance(cone.limit, Budget) and NormLimits.of(cone.limit) for cone in cones)
    return tuple(replace(cone, limit=new) if new else cone for cone, new in zip(cones, limits))


def _ball(
    weights: list[tuple[cp.Expression, Array]], limit: float, read: Linearizer
) -> Budget | None:
    """Read weighted squares that add up to at most `limit` as a limit on one norm, if they are."""
    parts = []
    for atom, weight in weights:
        block = recognise(atom, weight, read, may_shift=False)
        if not (block and isinstance(block[1], Squares) and limit > 0):
            return None
        argument, loss = block
        root = np.sqrt(loss.weight)
        parts.append(Affine(argument.matrix, argument.index, root * loss.scale, root * loss.offset))
    rows = concatenate(parts)
    radius = float(np.sqrt(limit))
    blocks = _grouped(Norms, rows, np.zeros(rows.size, dtype=int), np.ones(1), read.width)
    return Budget(Sum(blocks, np.zeros(read.width), -radius), radius)


def _affine(expr: cp.Expression, shape: tuple[int, ...], read: Linearizer) -> Affine | None:
    """Return the map of a real affine expression, broadcast to `shape`; None for any other."""
    if not (expr.size and (is_affine(expr) or is_fixed(expr)) and expr.is_real()):
        return None
    rows = read(expr)
    same = expr.size == np.prod(shape)
    return rows if same else rows.take(flatten(positions(expr.shape), shape))


def _outputs(atom: cp.Expression) -> Array:
    """Return, for each input of a reducing atom, the output that it feeds."""
    return unreduced(atom, np.arange(atom.size))


def _hinge(first: Affine, second: Affine, weight: Array, width: int) -> Sum | None:
    """Write weight @ max(first, second) in blocks, using first + pos(second - first)."""
    if not (np.isfinite(first.offset).all() and np.isfinite(second.offset).all()):
        return None
    linear = np.zeros(width)
    if not first.scale.any():
        excess = second.plus(-first.offset)
    else:
        linear = first.as_matrix(width).T @ weight
        excess = add([second, first.times(_MINUS)])
    blocks = _rowwise(partial(Piecewise, pieces=HINGE), excess, weight, width)
    return Sum(blocks, linear, float(weight @ first.offset))


def _rowwise(
    function: Callable[[Array], RowFunction], argument: Affine, weight: Array, width: int
) -> tuple[RowBlock, ...]:
    if not weight.any():
        return ()
    if not weight.all():
        argument = argument.take(np.flatnonzero(weight))
        weight = weight[weight != 0]
    return (_block(argument, function(np.array(argument.unordered(weight))), width),)


def _grouped(
    function: type[Grouped], argument: Affine, group: Array, weight: Array, width: int
) -> tuple[RowBlock, ...]:
    if not weight.any():
        return ()
    if not weight.all():
        kept = np.flatnonzero(weight[group])
        argument = argument.take(kept)
        group = (np.cumsum(weight != 0) - 1)[group[kept]]
    grouped = function(weight[weight != 0], np.array(argument.unordered(group)))
    return (_block(argument, grouped, width),)


def _block(argument: Affine, function: RowFunction, width: int) -> RowBlock:
    if argument.matrix is None:
        design = Design(selection(argument.index[:, 0], width), width)
    else:
        design = Design(argument.matrix, width, argument.index)
    scale, offset = (np.array(argument.unordered(a)) for a in (argument.scale, argument.offset))
    return RowBlock(design, scale, offset, function)
