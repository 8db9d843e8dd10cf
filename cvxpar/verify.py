"""Check a cvxpar proof in exact arithmetic: python verify.py proof.json [--show]

This file needs only Python 3.10 and its standard library, and reads the proof as data.

A problem has variables x, and terms f(a) whose arguments a are affine in x and in earlier terms.
Its objective c, and its constraints g <= 0 or g == 0, are affine in x and the terms.

Every bound rests on one argument. For multipliers y that are nonnegative on the inequalities, a
feasible point has c >= c + y'g. The last term has some weight m in that sum, and its function gives
a line with m f(a) >= w'a + intercept, for slopes w near those of the witness. Put the line in the
term's place, and go on to the term before. What is left is affine in x, and its least value over
the variables' ranges is the bound. A ray has 0 in place of c, so a bound above 0 shows that no
point is feasible. A tree splits the ranges into cases, and has a bound or a ray for each.
"""

import argparse
import contextlib
import decimal
import json
import math
import os
import sys
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import cached_property, partial
from itertools import pairwise, repeat
from operator import mul
from typing import Any, NamedTuple

MAX_BYTES = 500_000_000
MAX_DIGITS = 4000  # of a numerator or denominator in the file
MAX_BITS = 50_000  # of one that is computed
MAX_WORK = 20_000_000_000  # the bytes of the problem, times the items of the tree
MAX_PRODUCTS = 3_000_000_000  # in squaring the root of a quadratic form
MAX_DEPTH = 2000  # of the tree
MAX_EXPONENT = 2000
BITS = 200  # that are kept of a number which is rounded
DOWN, UP = -1, 1
ZERO = Fraction(0)

Ratio = tuple[int, int]  # a numerator and a denominator, which are quicker than a Fraction
End = Any  # a Fraction, or an infinite float
Entry = tuple[str, int]  # the name of a variable or term, and a position in it
Values = dict[Entry, Fraction]
Vector = list[Fraction]
Line = tuple[Vector, Fraction]  # slopes and an intercept


class Refusal(Exception):
    """The file does not prove its claim. The message says why."""


class Empty(Exception):
    """The case in hand holds no point."""


def need(holds: object, otherwise: str) -> None:
    if not holds:
        raise Refusal(otherwise)


# Numbers. A `side` says whether to round DOWN or UP.


def ratio(item: Any) -> Ratio:
    if type(item) in (float, int):
        return item.as_integer_ratio()
    need(type(item) is str and item.count("/") == 1, 'a number is neither a double nor "p/q"')
    top, bottom = item.split("/")
    need(max(len(top), len(bottom)) <= MAX_DIGITS, "a number has too many digits")
    need(int(bottom) > 0, "a denominator is not positive")
    return int(top), int(bottom)


def number(item: Any) -> Fraction:
    return Fraction(*ratio(item))


def listed(items: Any, size: int) -> list[Any]:
    need(type(items) is list and len(items) == size, f"a list should hold {size} items")
    return items


def vector(items: Any, size: int) -> Vector:
    return list(map(number, listed(items, size)))


def position(item: Any, size: float) -> int:
    need(type(item) is int and 0 <= item < size, "an index or a size is out of range")
    return item


def dot(left: Iterable[Ratio], right: Iterable[Ratio]) -> Fraction:
    """Return the sum of the products. Those with the same denominator are added as integers."""
    sums: dict[int, int] = defaultdict(int)
    for (a, b), (c, d) in zip(left, right):
        sums[b * d] += a * c
    common = common_multiple(sums)
    return Fraction(sum(top * (common // bottom) for bottom, top in sums.items()), common)


def common_multiple(bottoms: Iterable[int]) -> int:
    common = 1
    for bottom in bottoms:
        common = math.lcm(common, bottom)
        need(common.bit_length() <= MAX_BITS, "numbers grow too long")
    return common


def inner(left: Iterable[Fraction | int], right: Iterable[Fraction | int]) -> Fraction:
    return dot([x.as_integer_ratio() for x in left], [x.as_integer_ratio() for x in right])


def total(terms: Vector) -> Fraction:
    return inner(terms, [1] * len(terms))


def limited(x: Fraction) -> Fraction:
    need(max(abs(x.numerator), x.denominator).bit_length() <= MAX_BITS, "numbers grow too long")
    return x


def rounded(x: Fraction, side: int) -> Fraction:
    """Round to a binary fraction, so that sums of many numbers stay short."""
    top, bottom = limited(x).as_integer_ratio()
    shift = max(BITS + bottom.bit_length() - top.bit_length(), 0)
    return Fraction(-side * ((-side * top << shift) // bottom), 1 << shift)


def sqrt(x: Fraction, side: int) -> Fraction:
    square = x.numerator * x.denominator << 2 * BITS
    root = math.isqrt(square)
    return Fraction(root + (side == UP and root * root < square), x.denominator << BITS)


def rising(function: Callable[..., decimal.Decimal], x: Fraction, side: int) -> Fraction:
    """Bound ln or exp. `decimal` rounds them correctly, so one more step outwards is safe."""
    context = decimal.Context(34, decimal.ROUND_CEILING if side == UP else decimal.ROUND_FLOOR)
    result = function(context, context.divide(x.numerator, x.denominator))
    step = context.next_plus if side == UP else context.next_minus
    return Fraction(step(result) if result and x else result)  # ln 1 and exp 0 are exact


def log(x: Fraction, side: int) -> Fraction:
    need(x > 0, "a logarithm or a power has no value")
    return rising(decimal.Context.ln, x, side)


def exp(x: Fraction, side: int) -> Fraction:
    need(x <= MAX_EXPONENT, "an exponential is too large")
    if x < -MAX_EXPONENT:
        return ZERO if side == DOWN else exp(Fraction(-MAX_EXPONENT), UP)
    return rising(decimal.Context.exp, x, side)


def power(x: Fraction, p: Fraction, side: int) -> Fraction:
    return ZERO if x == 0 and p > 0 else exp(p * log(x, side if p > 0 else -side), side)


def clipped(x: Fraction, low: End, high: End) -> Fraction:
    return min(max(x, low), high)


# Ranges and affine maps.


class Range(NamedTuple):
    """A Range holds the numbers from `low` to `high`, without the `holes`."""

    low: End = -math.inf
    high: End = math.inf
    holes: frozenset[Fraction] = frozenset()

    @property
    def is_empty(self) -> bool:
        return self.low > self.high or (self.low == self.high and self.low in self.holes)

    def meet(self, other: "Range") -> "Range":
        return Range(max(self.low, other.low), min(self.high, other.high), self.holes | other.holes)

    def whole(self) -> "Range":
        """Return a range with the same integers, whose ends are integers or infinite."""
        low, high, holes = self
        if low > -math.inf:
            low = Fraction(math.ceil(low) + (math.ceil(low) in holes))
        if high < math.inf:
            high = Fraction(math.floor(high) - (math.floor(high) in holes))
        return Range(low, high, holes)

    def mapped(self, factor: Fraction, offset: Fraction = ZERO) -> "Range":
        """Return the range of factor * x + offset, for a factor that is not 0."""
        sign = 1 if factor > 0 else -1
        ends = [sign * x if type(x) is float else factor * x + offset for x in self[:2]]
        holes = frozenset(factor * x + offset for x in self.holes)
        return Range(ends[sign < 0], ends[sign > 0], holes)


EVERYTHING = Range()
Case = dict[Entry, Range]  # the ranges of variables' entries, and of PARs' arguments
RangeOf = Callable[[int], Range]  # of each row of a function's argument


class Affine:
    """An Affine is an offset, plus a matrix times each of some variables and terms."""

    def __init__(self, data: Any, sizes: dict[str, int]) -> None:
        self.size = len(data["offset"])
        self.offset = vector(data["offset"], self.size)
        self.rows: list[dict[Entry, Ratio]] = [{} for _ in self.offset]
        for name, matrix in data["matrices"].items():
            if "rows" in matrix:
                rows = [listed(row, sizes[name]) for row in listed(matrix["rows"], self.size)]
                entries = [(name, j) for j in range(sizes[name] if rows else 0)]
                for own, row in zip(self.rows, rows):
                    own.update(zip(entries, map(ratio, row)))
            for i, j, item in matrix.get("entries", ()):
                self.rows[position(i, self.size)][name, position(j, sizes[name])] = ratio(item)

    @cached_property
    def columns(self) -> dict[Entry, dict[int, Ratio]]:
        columns: dict[Entry, dict[int, Ratio]] = defaultdict(dict)
        for i, row in enumerate(self.rows):
            for entry, c in row.items():
                columns[entry][i] = c
        return columns

    def row(self, i: int) -> Values:
        return {entry: Fraction(*c) for entry, c in self.rows[i].items() if c[0]}

    def enclose(self, lows: dict[Entry, Ratio], highs: dict[Entry, Ratio]) -> list[Vector]:
        """Return the least and the greatest value of each row, given those of the entries."""
        ends: list[Vector] = [[], []]
        for row, offset in zip(self.rows, self.offset):
            for end, near, far in ((ends[0], lows, highs), (ends[1], highs, lows)):
                values = [(near if c[0] > 0 else far)[entry] for entry, c in row.items()]
                end.append(offset + dot(row.values(), values))
        return ends

    def add_to(self, sums: Values, weights: Vector) -> Fraction:
        """Add a weighted sum of the rows to the coefficients in `sums`, and return its constant."""
        ratios = [weight.as_integer_ratio() for weight in weights]
        for entry, column in self.columns.items():
            c = dot(column.values(), map(ratios.__getitem__, column))
            sums[entry] = limited(sums[entry] + c) if entry in sums else c
        return total([rounded(w * b, DOWN) for w, b in zip(weights, self.offset) if w and b])


# Functions. Each `line` stands beside the inequality that justifies it.


class Function:
    """A Function is convex unless it `is_concave`. Its domain is a >= 0 if it `is_nonneg`."""

    is_concave = is_nonneg = takes_many = False

    def __init__(self, data: Any) -> None:
        self.width = data["group"]  # how many slopes the witness has for each value

    def nearest(self, a: Fraction) -> Fraction:
        """Return the nearest argument in the closure of the domain."""
        return max(a, ZERO) if self.is_nonneg else a

    def value(self, a: Vector, side: int) -> Fraction:
        raise NotImplementedError

    def line(self, m: Fraction, w: Vector) -> Line:
        """Return a line below m f, or below -m f if f is concave, for m > 0."""
        raise NotImplementedError

    def below(self, weight: Fraction, w: Vector, range_of: RangeOf) -> Line:
        """Return a line below weight * f, with slopes as near to w as they can be."""
        if weight == 0:  # 0 >= w a, if w <= 0 <= a.
            return [min(each, ZERO) if self.is_nonneg else ZERO for each in w], ZERO
        need((weight < 0) == self.is_concave, "a term has a weight of the wrong sign")
        return self.line(abs(weight), w)


class SumSquares(Function):
    takes_many = True

    def value(self, a: Vector, side: int) -> Fraction:
        return inner(a, a)

    def line(self, m: Fraction, w: Vector) -> Line:
        # m |a|^2 >= w'a - |w|^2 / 4m, since the difference is m |a - w / 2m|^2.
        return w, -inner(w, w) / (4 * m)


class QuadForm(SumSquares):
    """Take a'Pa. The hints `root` R, `centre` z and `scale` s need not be right."""

    def __init__(self, data: Any) -> None:
        size = data["group"]
        self.matrix, self.root = (Affine(data[key], {"a": size}) for key in ("matrix", "root"))
        self.centre, scale = (vector(data[key], size) for key in ("centre", "scale"))
        self.width = self.root.size
        need(self.matrix.offset == [0] * size and min(scale) > 0, "a quadratic form is malformed")
        need(sum(len(row) ** 2 for row in self.root.rows) <= MAX_PRODUCTS, "a matrix is too large")
        columns = (self.root.columns.get(("a", i), {}) for i in range(size))
        lines: list[dict[Any, Ratio]] = [*self.matrix.rows, *columns]
        unit = common_multiple({bottom for line in lines for _, bottom in line.values()})
        whole = [{at: top * (unit // bottom) for at, (top, bottom) in x.items()} for x in lines]
        rest = [{j: c * unit for (_, j), c in row.items()} for row in whole[:size]]
        pairs = ((c, rest[j].get(i, 0)) for i in range(size) for j, c in rest[i].items())
        need(all(c == mirrored for c, mirrored in pairs), "a matrix is not symmetric")
        for i, column in enumerate(whole[size:]):  # `rest` becomes E = P - R'R, times unit^2
            for _, j in set().union(*(self.root.rows[k] for k in column)):
                if j >= i:
                    products = map(
                        mul, column.values(), map(whole[size + j].get, column, repeat(0))
                    )
                    rest[i][j] = rest[j][i] = rest[i].get(j, 0) - sum(products)
        self.tilt = [inner(row.values(), [self.centre[j] for j in row]) / unit**2 for row in rest]
        self.spare = []
        for i, row in enumerate(rest):
            own, others = row.pop(i, 0), inner(map(abs, row.values()), [scale[j] for j in row])
            self.spare.append((own - others / scale[i]) / unit**2)

    def value(self, a: Vector, side: int) -> Fraction:
        entries = {("a", i): each.as_integer_ratio() for i, each in enumerate(a)}
        return inner(a, self.matrix.enclose(entries, entries)[0])

    def below(self, weight: Fraction, w: Vector, range_of: RangeOf) -> Line:
        # With d = a - z, a'Pa = |Ra|^2 + 2 a'Ez - z'Ez + d'Ed, and w has the slopes for |Ra|^2.
        # Since 2 |d_i d_j| <= d_i^2 s_j / s_i + d_j^2 s_i / s_j, d'Ed >= sum of spare_i d_i^2,
        # where spare_i = E_ii - sum over j != i of |E_ij| s_j / s_i.
        w, intercept = super().below(weight, w, range_of)
        slopes = {("a", i): 2 * weight * c for i, c in enumerate(self.tilt)}
        self.root.add_to(slopes, w)
        rest = -inner(self.centre, self.tilt)
        for i, (spare, z) in enumerate(zip(self.spare, self.centre)):
            if weight and spare < 0:
                low, high, _ = range_of(i)
                need(low > -math.inf and high < math.inf, "a matrix is not proved semidefinite")
                rest += rounded(spare * max(high - z, z - low) ** 2, DOWN)
        return list(slopes.values()), intercept + weight * rest


class Huber(Function):
    def __init__(self, data: Any) -> None:
        self.width, self.threshold = 1, abs(number(data["threshold"]))

    def value(self, a: Vector, side: int) -> Fraction:
        within = min(abs(a[0]), self.threshold)
        return within * (2 * abs(a[0]) - within)

    def line(self, m: Fraction, w: Vector) -> Line:
        # Its tangents are those of the square whose slopes are at most 2 m threshold in size.
        slope = clipped(w[0], -2 * m * self.threshold, 2 * m * self.threshold)
        return [slope], -slope * slope / (4 * m)


class Norm(Function):
    takes_many = True

    def value(self, a: Vector, side: int) -> Fraction:
        return sqrt(inner(a, a), side)

    def line(self, m: Fraction, w: Vector) -> Line:
        # m |a| >= w'a if |w| <= m, by Cauchy and Schwarz.
        share = 1 if inner(w, w) <= m * m else rounded(m / sqrt(inner(w, w), UP), DOWN)
        return [share * each for each in w], ZERO


class Max(Function):
    takes_many = True

    def value(self, a: Vector, side: int) -> Fraction:
        return max(a)

    def line(self, m: Fraction, w: Vector) -> Line:
        # m max(a) >= w'a, if w >= 0 and sum(w) = m.
        w = [max(each, ZERO) for each in w]
        share = 1 if total(w) <= m else rounded(m / total(w), DOWN)
        w = [share * each for each in w]
        w[w.index(max(w))] += m - total(w)
        return w, ZERO


class LogSumExp(Max):
    def value(self, a: Vector, side: int) -> Fraction:
        top = max(a)
        return top + log(total([exp(each - top, side) for each in a]), side)

    def line(self, m: Fraction, w: Vector) -> Line:
        # m log sum exp(a) >= w'a - sum of w log(w / m), for the same w as in Max, by Jensen.
        w = super().line(m, w)[0]
        return w, -inner(w, [log(each / m, UP) if each else ZERO for each in w])


class Logistic(LogSumExp):
    takes_many = False

    def value(self, a: Vector, side: int) -> Fraction:
        return super().value([ZERO, a[0]], side)

    def line(self, m: Fraction, w: Vector) -> Line:
        # log(1 + exp(a)) is the log-sum-exp of 0 and a.
        slopes, intercept = super().line(m, [m - w[0], w[0]])
        return slopes[1:], intercept


class Exp(Function):
    def value(self, a: Vector, side: int) -> Fraction:
        return exp(a[0], side)

    def line(self, m: Fraction, w: Vector) -> Line:
        # m exp(a) >= w a + w - w log(w / m), the tangent at a = log(w / m); and m exp(a) >= 0.
        return (w, w[0] * (1 - log(w[0] / m, UP))) if w[0] > 0 else ([ZERO], ZERO)


class Log(Function):
    is_concave = is_nonneg = True

    def value(self, a: Vector, side: int) -> Fraction:
        return log(a[0], side)

    def line(self, m: Fraction, w: Vector) -> Line:
        # -m log(a) >= w a + m + m log(-w / m), the tangent at a = -m / w.
        return w, m * (1 + log(-w[0] / m, DOWN))


class Entropy(Function):
    is_concave = is_nonneg = True

    def value(self, a: Vector, side: int) -> Fraction:
        return -a[0] * log(a[0], -side) if a[0] else ZERO

    def line(self, m: Fraction, w: Vector) -> Line:
        # m a log(a) >= w a - m exp(w / m - 1), the tangent at a = exp(w / m - 1).
        return w, -m * exp(w[0] / m - 1, UP)


class Power(Function):
    is_nonneg = True

    def __init__(self, data: Any) -> None:
        self.width, self.p = 1, number(data["p"])
        self.is_concave = 0 < self.p < 1

    def value(self, a: Vector, side: int) -> Fraction:
        return power(a[0], self.p, side)

    def line(self, m: Fraction, w: Vector) -> Line:
        base = w[0] / (-m * self.p if self.is_concave else m * self.p)
        if base <= 0:  # m a^p >= 0 >= w a, if w <= 0 <= a.
            need(not self.is_concave, "the slope under a root is not negative")
            return [min(w[0], ZERO)], ZERO
        # The tangent at z = base^(1 / (p - 1)) has the slope w, and the intercept w z (1 / p - 1).
        factor = w[0] * (1 / self.p - 1)
        return w, factor * power(base, 1 / (self.p - 1), DOWN if factor > 0 else UP)


class Piece(NamedTuple):
    start: End
    end: End
    slope: Fraction
    intercept: Fraction

    def at(self, a: Fraction) -> Fraction:
        return self.slope * a + self.intercept


class Table(Function):
    """A Table is a PAR. It has the lowest value of the rows that hold at a point, or else none."""

    def __init__(self, data: Any) -> None:
        self.width, self.rows = 1, []
        for start, end, slope, intercept in data["rows"]:
            low = -math.inf if start is None else number(start)
            high = math.inf if end is None else number(end)
            self.rows.append(Piece(low, high, number(slope), number(intercept)))
        ordered = all(a.end <= b.start <= b.end and a[:2] < b[:2] for a, b in pairwise(self.rows))
        need(ordered and self.rows[0].start <= self.rows[0].end, "a table is not in order")
        if "levels" in data:  # nothing else is allowed
            levels = sorted(set(map(number, data["levels"])))
            self.rows = [Piece(q, q, ZERO, self.value([q])) for q in levels]
        self.span = Range(self.rows[0].start, self.rows[-1].end)
        self.hulls: dict[tuple[Range, int], Any] = {}

    def meeting(self, low: End, high: End) -> list[Piece]:
        first = bisect_left(self.rows, low, key=lambda row: row.end)
        return self.rows[first : bisect_right(self.rows, high, key=lambda row: row.start)]

    def nearest(self, a: Fraction) -> Fraction:
        after = bisect_left(self.rows, a, key=lambda row: row.end)
        near = (clipped(a, row.start, row.end) for row in self.rows[max(after - 1, 0) : after + 1])
        return min(near, key=lambda each: abs(each - a))

    def value(self, a: Vector, side: int = UP) -> Fraction:
        return min(row.at(a[0]) for row in self.meeting(a[0], a[0]))

    def pieces(self, within: Range) -> list[Piece]:
        """Return closed pieces that hold the whole graph over a range."""
        pieces = []
        for row in self.meeting(within.low, within.high):
            start, end = max(row.start, within.low), min(row.end, within.high)
            if start < end:
                pieces.append(row._replace(start=start, end=end))
            elif start == end and start not in within.holes:
                pieces.append(Piece(start, end, ZERO, self.value([start])))
        return pieces

    def hull(self, within: Range, sign: int) -> tuple[list[Any], Vector, End, End]:
        """Return the envelope of sign * f: its corners, the slopes between them, and its tails'."""
        if known := self.hulls.get((within, sign)):
            return known
        if not (pieces := self.pieces(within)):
            raise Empty
        ends = [(x, piece) for piece in pieces for x in piece[:2] if type(x) is not float]
        corners: list[tuple[Fraction, Fraction]] = []
        slopes: Vector = []
        for x, y in sorted((x, sign * piece.at(x)) for x, piece in ends or [(ZERO, pieces[0])]):
            if corners and x == corners[-1][0]:
                continue
            while slopes and y - corners[-1][1] <= slopes[-1] * (x - corners[-1][0]):
                del corners[-1], slopes[-1]
            slopes += [(y - corners[-1][1]) / (x - corners[-1][0])] if corners else []
            corners.append((x, y))
        left = sign * pieces[0].slope if pieces[0].start == -math.inf else -math.inf
        right = sign * pieces[-1].slope if pieces[-1].end == math.inf else math.inf
        return self.hulls.setdefault((within, sign), (corners, slopes, left, right))

    def below(self, weight: Fraction, w: Vector, range_of: RangeOf) -> Line:
        # A line lies below every piece if it lies below their ends, and its slope is between those
        # of the tails. Of the ends, it is nearest the corner at which the hull's slope passes it.
        m = abs(weight)
        corners, slopes, *tails = self.hull(range_of(0), -1 if weight < 0 else 1)
        left, right = (tail if type(tail) is float else m * tail for tail in tails)
        need(left <= right, "no line lies below a PAR")
        slope = clipped(w[0], left, right)
        x, y = corners[bisect_left(slopes, slope, key=lambda each: m * each)]
        return [slope], m * y - slope * x


FUNCTIONS: dict[str, Callable[[Any], Function]] = {
    "abs": lambda _: Table({"rows": [[None, 0, -1, 0], [0, None, 1, 0]]}),
    "pos": lambda _: Table({"rows": [[None, 0, 0, 0], [0, None, 1, 0]]}),
    **{"sum_squares": SumSquares, "quad_form": QuadForm, "huber": Huber, "norm": Norm},
    **{"max": Max, "log_sum_exp": LogSumExp, "logistic": Logistic, "exp": Exp},
    **{"log": Log, "entr": Entropy, "power": Power},
}


# The problem, its value at a point, and the bound of one leaf.


class Term:
    """A Term applies one of its `functions` to each `group` consecutive rows of its argument."""

    def __init__(self, data: Any, sizes: dict[str, int], tables: list[Table]) -> None:
        self.argument = Affine(data["argument"], sizes)
        self.group = position(data["group"], self.argument.size + 1)
        count, left_over = divmod(self.argument.size, self.group)
        self.functions: list[Function] = (
            [tables[position(k, len(tables))] for k in listed(data["tables"], count)]
            if data["function"] == "par"
            else [FUNCTIONS[data["function"]](data)] * count
        )
        fits = self.group == 1 or self.functions[0].takes_many
        need(fits and not left_over, "a term does not fit its argument")


class Problem:
    def __init__(self, data: Any) -> None:
        self.data = data
        self.sign = {"minimize": 1, "maximize": -1}[data["sense"]]
        self.variables = {x["name"]: position(x["size"], MAX_BYTES) for x in data["variables"]}
        whole = ((x["name"], j) for x in data["variables"] for j in x["integer"])
        self.integers = {(name, position(j, self.variables[name])) for name, j in whole}
        self.tables = [Table(each) for each in data["tables"]]
        self.sizes = dict(self.variables)
        self.terms: dict[str, Term] = {}
        for each in data["terms"]:
            self.terms[each["name"]] = term = Term(each, self.sizes, self.tables)
            self.sizes[each["name"]] = len(term.functions)
        self.objective = Affine(data["objective"], self.sizes)
        need(self.objective.size == 1, "the objective is not one number")
        self.constraints: dict[str, tuple[Affine, bool]] = {}
        for each in data["constraints"]:
            is_equality = {"<=": False, "==": True}[each["relation"]]
            self.constraints[each["name"]] = Affine(each["left"], self.sizes), is_equality
        names = [*self.sizes, *self.constraints]
        count = sum(len(data[key]) for key in ("variables", "terms", "constraints"))
        need(len(names) == count and "".join(names).isprintable(), "a name is repeated or odd")

    def evaluate(self, point: Values, moved: Values) -> tuple[Fraction, Fraction, Fraction, Values]:
        """Return limits on the objective at a point, its largest miss, and the terms' arguments.

        An argument is read at the nearest allowed number, or at the one that it is `moved` to. The
        distance to that number counts as a miss.
        """
        lows = {entry: x.as_integer_ratio() for entry, x in point.items()}
        highs, arguments = dict(lows), {}
        maps = [self.objective, *(left for left, _ in self.constraints.values())]
        maps += [term.argument for term in self.terms.values()]
        used = {at for each in maps for row in each.rows for at, c in row.items() if c[0]}
        misses = [ZERO, *(abs(point[entry] - round(point[entry])) for entry in self.integers)]
        for name, term in self.terms.items():
            low, high = term.argument.enclose(lows, highs)
            arguments.update({(name, i): a for i, a in enumerate(low)})
            for k, function in enumerate(term.functions):
                rows = range(k * term.group, (k + 1) * term.group)
                a = [function.nearest(moved.get((name, i), low[i])) for i in rows]
                misses += [max(high[i] - each, each - low[i]) for i, each in zip(rows, a)]
                for side, values in ((DOWN, lows), (UP, highs)):
                    value = function.value(a, side) if (name, k) in used else ZERO  # as in 0 log 0
                    values[name, k] = rounded(value, side).as_integer_ratio()
        for left, is_equality in self.constraints.values():
            low, high = left.enclose(lows, highs)
            misses += high + [-each for each in low if is_equality]
        (least,), (most,) = self.objective.enclose(lows, highs)
        return least, most, max(misses), arguments

    def split(self, case: Case, item: Any) -> list[Case]:
        """Return the case in which a split's relation holds, and the case of all the rest."""
        name, index = item["split"]
        need(name in self.variables or type(self.terms[name].functions[0]) is Table, "a bad split")
        entry, at = (name, position(index, self.sizes[name])), number(item["at"])
        sides = {
            "<=": (Range(high=at), Range(low=at, holes=frozenset([at]))),
            ">=": (Range(low=at), Range(high=at, holes=frozenset([at]))),
            "==": (Range(at, at), Range(holes=frozenset([at]))),
        }
        parts = (case.get(entry, EVERYTHING).meet(side) for side in sides[item["relation"]])
        return [case | {entry: part.whole() if entry in self.integers else part} for part in parts]

    def single(self, name: str, i: int) -> Iterator[tuple[Entry, Fraction, Fraction]]:
        """Yield the entry, factor and offset of a term's argument, if it has just one variable."""
        argument = self.terms[name].argument
        for entry, c in argument.row(i).items() if len(argument.rows[i]) == 1 else ():
            if entry[0] in self.variables:
                yield entry, c, argument.offset[i]

    def par_range(self, name: str, i: int, case: Case) -> Range:
        """Return the range of a PAR's argument, which follows that of a single variable."""
        own = case.get((name, i), EVERYTHING)
        for entry, c, offset in self.single(name, i) if case else ():
            own = own.meet(case.get(entry, EVERYTHING).mapped(c, offset))
        return own

    @cached_property
    def walls(self) -> Case:
        """Return the range to which the walls of its PARs hold each entry."""
        walls: Case = defaultdict(Range)
        for name, term in self.terms.items():
            for i, table in ((i, f) for i, f in enumerate(term.functions) if isinstance(f, Table)):
                for entry, c, offset in self.single(name, i):
                    walls[entry] = walls[entry].meet(table.span.mapped(1 / c, -offset / c))
        return walls


class Bound:
    """Follow the argument at the top of this file for one leaf, or raise `Empty`.

    The entries of a variable with a `radius` are that near to the `centre`, or to 0 if it is empty.
    """

    def __init__(
        self, problem: Problem, leaf: Any, case: Case, centre: Values, radius: dict[str, Fraction]
    ) -> None:
        self.problem, self.case, self.centre, self.radius = problem, case, centre, radius
        if any(within.is_empty for within in case.values()):
            raise Empty
        self.is_ray = {True: True, False: False}[leaf["ray"]]
        self.weights: Values = {}  # of the terms as each is replaced, and then of the variables
        self.slopes: dict[str, Vector] = {}
        share = Fraction(0 if self.is_ray else problem.sign)
        self.parts = [problem.objective.add_to(self.weights, [share])]
        for name, (left, is_equality) in problem.constraints.items():
            y = vector(leaf["multipliers"][name], left.size)
            need(is_equality or min(y, default=0) >= 0, f"a multiplier of {name} is negative")
            self.parts.append(left.add_to(self.weights, y))
        for name, term in reversed(problem.terms.items()):
            width = term.functions[0].width
            suggested = vector(leaf["slopes"][name], width * len(term.functions))
            self.slopes[name] = []
            for k, function in enumerate(term.functions):
                weight = self.weights.get((name, k), ZERO)
                w = suggested[k * width : (k + 1) * width]
                w, intercept = function.below(weight, w, partial(self.argument_range, name, k))
                self.slopes[name] += w
                self.parts.append(rounded(intercept, DOWN))
            self.parts.append(term.argument.add_to(self.weights, self.slopes[name]))

    def argument_range(self, name: str, k: int, i: int) -> Range:
        term = self.problem.terms[name]
        if isinstance(term.functions[k], Table):
            return self.problem.par_range(name, k, self.case)
        low = high = term.argument.offset[k * term.group + i]
        for entry, c in term.argument.row(k * term.group + i).items():
            least, most, _ = self.entry_range(entry).mapped(c)
            low, high = low + least, high + most
        return Range(low, high)

    def entry_range(self, entry: Entry) -> Range:
        own = self.problem.walls[entry]
        if entry in self.case and entry[0] in self.problem.variables:
            own = own.meet(self.case[entry])
        if entry[0] not in self.radius:
            return own
        middle, radius = self.centre.get(entry, ZERO), self.radius[entry[0]]
        return own.meet(Range(middle - radius, middle + radius))

    def value(self) -> End:
        """Return a lower bound on sign * objective, which is infinite if the case has no point."""
        parts = list(self.parts)
        for (name, j), c in self.weights.items():
            if c and name in self.problem.variables:
                least = self.entry_range((name, j)).mapped(c).low
                need(least > -math.inf, f"the witness does not balance {name}[{j}]")
                parts.append(rounded(least, DOWN))
        need(not self.is_ray or total(parts) > 0, "a ray does not show that its case is empty")
        return math.inf if self.is_ray else total(parts)


# The claim.


def check(proof: Any, problem: Problem) -> Iterator[str]:
    """Yield what the proof shows, in words, or raise `Refusal`."""
    claim, sign = proof["claim"], problem.sign
    need(type(claim["optimal"]) is type(claim["infeasible"]) is bool, "a flag is not true or false")
    need(claim["infeasible"] == (proof["point"] is None), "only an infeasible claim has no point")
    radius = {name: number(item) for name, item in (claim["radius"] or {}).items()}
    need(all(name in problem.variables and radius[name] > 0 for name in radius), "a bad radius")
    point: Values = {}
    for name, size in () if claim["infeasible"] else problem.variables.items():
        point.update({(name, j): x for j, x in enumerate(vector(proof["point"][name], size))})

    if claim["optimal"] or claim["value"] is not None or claim["violation"] is not None:
        need(not claim["infeasible"], "a value is claimed without a point")
        value, violation = number(claim["value"]), number(claim["violation"])
        moved = {(name, i): number(at) for name, i, at in claim["moved"]}
        least, most, missed, _ = problem.evaluate(point, moved)
        last_bit = abs(value) / 2**52 + Fraction(1, 2**1074)
        need(least - last_bit <= value <= most + last_bit, f"the objective is {shown(most)}")
        need(missed <= violation, f"the point misses a constraint by {shown(missed)}")
        span = shown(value) if most - least <= last_bit else f"{shown(least)} to {shown(most)}"
        yield f"The point has the objective {span}."
        yield f"It misses no constraint by more than {shown(violation)}."
        if moved:
            yield f"That includes the moves of {len(moved)} arguments of PARs onto their jumps."

    middle = "the point" if point else "0"
    reaches = [f"{name} within {shown(reach)} of {middle}" for name, reach in radius.items()]
    among = f", among points in a radius: {', '.join(reaches)}, entry by entry" if radius else ""
    if claim["infeasible"]:
        check_tree(problem, proof["witness"], math.inf, point, radius)
        yield f"No point meets every constraint{among}."
    elif claim["optimal"] or claim["lower_bound"] is not None:
        bound = number(claim["lower_bound"])
        check_tree(problem, proof["witness"], sign * bound, point, radius)
        beyond = "below" if sign > 0 else "above"
        yield f"No point that meets every constraint is {beyond} {shown(bound)}{among}."

    if claim["optimal"]:
        limits = {key: number(item) for key, item in claim["tolerances"].items()}
        allowed = limits["relative_gap"] * abs(value) + limits["absolute_gap"]
        need(max(sign * least, sign * most) - sign * bound <= allowed, "the gap is too wide")
        need(violation <= limits["violation"], "the violation is too large for an optimum")
        where = " in that radius" if radius else ""
        yield f"So the point is optimal{where}, to within {float(allowed):.3g}."


def unclaimed(claim: Any) -> list[str]:
    """Say what a reader might take for granted, and a checked claim does not show."""
    if claim["optimal"] or claim["infeasible"]:
        return []
    tolerance = number(claim["tolerances"]["violation"])
    is_feasible = claim["violation"] is not None and number(claim["violation"]) <= tolerance
    what = "optimal" if is_feasible else "feasible, or that it is optimal"
    return [f"The file does not show that the point is {what}."]


def check_tree(problem: Problem, tree: Any, goal: End, *within: Any) -> None:
    """Check each leaf. A split is followed by both its subtrees, so the leaves cover everything."""
    need(len(tree) * len(json.dumps(problem.data)) <= MAX_WORK, "the tree is too large")
    waiting: list[Case] = [{}]
    for count, item in enumerate(tree):
        need(waiting, "the tree has more leaves than cases")
        case = waiting.pop()
        need(max(len(case), len(waiting)) <= MAX_DEPTH, "the tree is too deep")
        try:
            if "split" in item:
                waiting += reversed(problem.split(case, item))
            elif (bound := Bound(problem, item, case, *within).value()) < goal:
                raise Refusal(f"the bound is only {shown(problem.sign * bound)}")
        except Empty:
            continue
        except Refusal as reason:
            raise Refusal(f"at witness[{count}], {reason}") from None
    need(not waiting, "the tree leaves a case out")


# Reading and printing.


def load(path: str) -> Any:
    def whole(digits: str) -> int:
        need(len(digits) <= 17 and abs(int(digits)) <= 2**53, "a number is not a double")
        return int(digits)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        need(len(dict(pairs)) == len(pairs), "an object has the same key twice")
        return dict(pairs)

    need(os.path.getsize(path) <= MAX_BYTES, "the file is too large")
    with open(path, "rb") as file:
        proof = json.loads(file.read(MAX_BYTES), parse_int=whole, object_pairs_hook=unique)
    need(type(proof) is dict and "format" in proof, "this is not a proof")
    need(type(proof["format"]) is int and proof["format"] == 1, "this checker reads only format 1")
    return proof


def shown(x: End) -> str:
    return repr(float(x)).removesuffix(".0")


def formulas(left: Affine) -> Iterator[str]:
    for i, offset in enumerate(left.offset):
        parts = [f"{shown(c)} {name}[{j}]" for (name, j), c in left.row(i).items()]
        yield " + ".join(parts + [shown(offset)] * bool(offset or not parts)).replace("+ -", "- ")


def described(problem: Problem) -> Iterator[str]:
    """Yield the problem line by line, with each number as the nearest double."""
    yield f"{problem.data['sense']} {next(formulas(problem.objective))}"
    for name, (left, is_equality) in problem.constraints.items():
        yield from (f"{name}: {row} {'==' if is_equality else '<='} 0" for row in formulas(left))
    for x in problem.data["variables"]:
        yield f"variable {x['name']} of size {x['size']}, with integers at {x['integer']}"
    for data, (name, term) in zip(problem.data["terms"], problem.terms.items()):
        rows = list(formulas(term.argument))
        for k, function in enumerate(term.functions):
            label = f"table_{data['tables'][k]}" if data["function"] == "par" else data["function"]
            inputs = rows[k * term.group : (k + 1) * term.group]
            inputs += [shown(number(data[key])) for key in ("p", "threshold") if key in data]
            if isinstance(function, QuadForm):
                inputs += [f"Pa[{i}] = {row}" for i, row in enumerate(formulas(function.matrix))]
            yield f"{name}[{k}] = {label}(" + ",\n    ".join(inputs) + ")"
    for k, table in enumerate(problem.tables):
        for start, end, slope, intercept in (map(shown, row) for row in table.rows):
            yield f"table_{k}(a) = {slope} a + {intercept} for a from {start} to {end}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Check a cvxpar proof in exact arithmetic.")
    parser.add_argument("file")
    parser.add_argument("--show", action="store_true", help="print the problem as it was read")
    options = parser.parse_args(arguments)
    lines: list[str] = []
    status = 1
    try:
        proof = load(options.file)
        problem = Problem(proof["problem"])
        lines += described(problem) if options.show else []
        proved = list(check(proof, problem)) or ["Nothing, since nothing is claimed."]
        verdict = "\n  ".join(["Proved, in exact arithmetic:", *proved])
        lines, status = [*lines, verdict, *unclaimed(proof["claim"])], 0
    except Refusal as reason:
        lines.append(f"Not proved: {reason!s:.300}.")
    except Exception as error:  # whatever else goes wrong, nothing is proved
        kinds = {KeyError: "it lacks", RecursionError: "it is nested too deeply:"}
        lines.append(f"Not proved: {kinds.get(type(error), 'it cannot be read:')} {error!s:.300}.")
    with contextlib.suppress(BrokenPipeError):
        print("\n".join(lines).encode("ascii", "backslashreplace").decode(), flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
