"""Check a cvxpar proof in exact arithmetic: python verify.py proof.json [--show]

This file needs only Python 3.10 and its standard library, and reads the proof as data.

A problem has variables x, and terms t_k = f_k(a_k), where each argument a_k is affine in x and in
earlier terms. The objective c and the constraints g <= 0 or g == 0 are affine in x and t.

A bound rests on one argument. For multipliers y that are nonnegative on the inequalities, every
feasible point has c >= c + y'g. Take the last term. It has some weight m in that sum, and its
function supplies a line with m f(a) >= w'a + intercept, whose slope w the witness suggests. Put the
line in the term's place, and go on to the term before. What is left is affine in x, and its least
value over the variables' ranges is the bound. A ray does the same for 0 in place of c, so a bound
above 0 shows that there is no feasible point. A tree does it for each of several cases.
"""

from __future__ import annotations

import argparse
import decimal
import json
import math
import sys
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from itertools import pairwise
from operator import mul
from typing import Any, NamedTuple

MAX_BYTES = 500_000_000
MAX_DIGITS = 4000  # of a numerator or denominator in the file
MAX_BITS = 50_000  # of one that is computed
MAX_WORK = 20_000_000_000  # the bytes of the problem, times the items of the tree
MAX_EXPONENT = 2000
BITS = 200  # that are kept of a number which is rounded
DOWN, UP = -1, 1
ZERO = Fraction(0)

End = Any  # a Fraction, or an infinite float
Entry = tuple[str, int]  # a name and a position
Vector = list[Fraction]
Line = tuple[Vector, Fraction]  # slopes and an intercept


class Refusal(Exception):
    """The file does not prove its claim. The message says why."""


class Empty(Exception):
    """The case in hand holds no point."""


def need(holds: object, otherwise: str) -> None:
    if not holds:
        raise Refusal(otherwise)


# Numbers


def ratio(item: Any) -> tuple[int, int]:
    """Read a double or a string "p/q" as a numerator and a denominator."""
    if type(item) in (float, int):
        return item.as_integer_ratio()
    need(type(item) is str, "a number is neither a double nor a string 'p/q'")
    top, bottom = item.split("/")
    need(max(len(top), len(bottom)) <= MAX_DIGITS, "a number has too many digits")
    need(int(bottom) > 0, "a denominator is not positive")
    return int(top), int(bottom)


def number(item: Any) -> Fraction:
    return Fraction(*ratio(item))


def vector(items: Any, size: int) -> Vector:
    need(type(items) is list and len(items) == size, f"a list should hold {size} numbers")
    return [number(item) for item in items]


def position(item: Any, size: float) -> int:
    need(type(item) is int and 0 <= item < size, "an index or a size is out of range")
    return item


def limited(x: Fraction) -> Fraction:
    need(x.numerator.bit_length() + x.denominator.bit_length() <= MAX_BITS, "numbers grow too long")
    return x


def total(terms: Iterable[Fraction]) -> Fraction:
    result = ZERO
    for term in terms:
        result = limited(result + term)
    return result


def over_one_denominator(ratios: list[tuple[int, int]]) -> tuple[list[int], int]:
    """Return whole numerators and their common denominator, which make long sums quick."""
    common = 1
    for bottom in {bottom for _, bottom in ratios}:
        common = math.lcm(common, bottom)
        need(common.bit_length() <= MAX_BITS, "numbers grow too long")
    return [top * (common // bottom) for top, bottom in ratios], common


def squared_length(values: Vector) -> Fraction:
    tops, bottom = over_one_denominator([x.as_integer_ratio() for x in values])
    return Fraction(sum(map(mul, tops, tops)), bottom * bottom)


def rounded(x: Fraction, side: int) -> Fraction:
    """Round DOWN or UP to a binary fraction, so that sums of many numbers stay short."""
    top, bottom = limited(x).as_integer_ratio()
    shift = max(BITS + bottom.bit_length() - top.bit_length(), 0)
    return Fraction(-side * ((-side * top << shift) // bottom), 1 << shift)


def sqrt(x: Fraction, side: int) -> Fraction:
    square = x.numerator * x.denominator << 2 * BITS
    root = math.isqrt(square)
    return Fraction(root + (side == UP and root * root < square), x.denominator << BITS)


def rising_function(name: str, x: Fraction, side: int) -> Fraction:
    """Bound "ln" or "exp". `decimal` rounds them correctly, so one more step outwards is safe."""
    rounding = decimal.ROUND_CEILING if side == UP else decimal.ROUND_FLOOR
    context = decimal.Context(prec=34, rounding=rounding)
    result = getattr(context, name)(context.divide(x.numerator, x.denominator))
    return Fraction(context.next_plus(result) if side == UP else context.next_minus(result))


def log(x: Fraction, side: int) -> Fraction:
    need(x > 0, "a logarithm has no value")
    near = rounded(x, side)
    return ZERO if near == 1 else rising_function("ln", near, side)


def exp(x: Fraction, side: int) -> Fraction:
    need(x <= MAX_EXPONENT, "an exponential is too large")
    if x < -MAX_EXPONENT:
        return ZERO if side == DOWN else exp(Fraction(-MAX_EXPONENT), UP)
    return rising_function("exp", x, side) if x else Fraction(1)


def power(x: Fraction, p: Fraction, side: int) -> Fraction:
    return ZERO if x == 0 and p > 0 else exp(p * log(x, side if p > 0 else -side), side)


def clipped(x: Fraction, low: End, high: End) -> Fraction:
    return min(max(x, low), high)


# Ranges and affine maps


class Range(NamedTuple):
    """A Range holds the numbers from `low` to `high`, without the `holes`."""

    low: End = -math.inf
    high: End = math.inf
    holes: frozenset[Fraction] = frozenset()

    def meet(self, other: Range) -> Range:
        return Range(max(self.low, other.low), min(self.high, other.high), self.holes | other.holes)

    def split(self, relation: str, at: Fraction) -> tuple[Range, Range]:
        """Return the part in which the relation to `at` holds, and all the rest."""
        hole = frozenset([at])
        holds, fails = {
            "<=": (Range(high=at), Range(low=at, holes=hole)),
            ">=": (Range(low=at), Range(high=at, holes=hole)),
            "==": (Range(at, at), Range(holes=hole)),
        }[relation]
        return self.meet(holds), self.meet(fails)

    def whole(self) -> Range:
        """Return a range with the same integers, whose ends are integers or infinite."""
        low, high, holes = self
        if low > -math.inf:
            low = Fraction(math.ceil(low) + (math.ceil(low) in holes))
        if high < math.inf:
            high = Fraction(math.floor(high) - (math.floor(high) in holes))
        return Range(low, high, holes)

    def times(self, factor: Fraction) -> tuple[End, End]:
        """Return the least and the greatest product with a factor that is not 0."""
        sign = 1 if factor > 0 else -1
        ends = [sign * end if type(end) is float else factor * end for end in self[:2]]
        return ends[sign < 0], ends[sign > 0]


Case = dict[Entry, Range]  # for entries of variables, and for the arguments of PARs
EVERYTHING = Range()


class Sparse:
    def __init__(self, entries: Any, height: int, width: int) -> None:
        self.rows: dict[int, dict[int, Fraction]] = defaultdict(dict)
        for i, j, item in entries:
            row = self.rows[position(i, height)]
            need(position(j, width) not in row, "a matrix lists an entry twice")
            row[j] = number(item)
        self.height = height

    def row(self, i: int) -> dict[int, Fraction]:
        return self.rows.get(i, {})

    def times(self, x: Vector) -> Vector:
        return [total(c * x[j] for j, c in self.row(i).items()) for i in range(self.height)]

    def combination(self, weights: dict[int, Fraction]) -> dict[int, Fraction]:
        """Return the weighted sum of some rows."""
        sums: dict[int, Fraction] = defaultdict(Fraction)
        for i, weight in weights.items():
            for j, c in self.row(i).items():
                sums[j] = limited(sums[j] + weight * c)
        return sums


class Dense:
    """Do what `Sparse` does, in integers over one denominator."""

    def __init__(self, rows: Any, height: int, width: int) -> None:
        is_matrix = len(rows) == height and all(type(r) is list and len(r) == width for r in rows)
        need(is_matrix, f"a matrix should be {height} x {width}")
        tops, self.bottom = over_one_denominator([ratio(item) for row in rows for item in row])
        self.rows = [tops[i * width : (i + 1) * width] for i in range(height)]
        self.columns = list(zip(*self.rows))

    def row(self, i: int) -> dict[int, Fraction]:
        return {j: Fraction(top, self.bottom) for j, top in enumerate(self.rows[i])}

    def times(self, x: Vector) -> Vector:
        return self._products(self.rows, x)

    def combination(self, weights: dict[int, Fraction]) -> dict[int, Fraction]:
        every = [weights.get(i, ZERO) for i in range(len(self.rows))]
        return dict(enumerate(self._products(self.columns, every)))

    def _products(self, lines: list[Any], x: Vector) -> Vector:
        tops, bottom = over_one_denominator([each.as_integer_ratio() for each in x])
        return [Fraction(sum(map(mul, line, tops)), bottom * self.bottom) for line in lines]


def matrix(data: Any, height: int, width: int) -> Sparse | Dense:
    if "rows" in data:
        return Dense(data["rows"], height, width)
    return Sparse(data["entries"], height, width)


class Affine:
    """An Affine is an offset, plus a matrix times each of some variables and terms."""

    def __init__(self, data: Any, sizes: dict[str, int]) -> None:
        self.size = len(data["offset"])
        self.offset = vector(data["offset"], self.size)
        blocks = data["matrices"].items()
        self.matrices = {name: matrix(each, self.size, sizes[name]) for name, each in blocks}

    def row(self, i: int) -> dict[Entry, Fraction]:
        blocks = self.matrices.items()
        return {(name, j): c for name, each in blocks for j, c in each.row(i).items() if c}

    def enclose(self, lows: dict[str, Vector], highs: dict[str, Vector]) -> tuple[Vector, Vector]:
        """Return limits on each row, given limits on the variables and terms."""
        low, high = list(self.offset), list(self.offset)
        for name, each in self.matrices.items():
            widths = [top - bottom for bottom, top in zip(lows[name], highs[name])]
            is_exact = not any(widths)
            for i, product in enumerate(each.times(lows[name])):
                changes = [] if is_exact else [c * widths[j] for j, c in each.row(i).items()]
                low[i] = total([low[i], product, *(c for c in changes if c < 0)])
                high[i] = total([high[i], product, *(c for c in changes if c > 0)])
        return low, high

    def add_to(self, sums: dict[Entry, Fraction], weights: Vector) -> Fraction:
        """Add a weighted sum of the rows to the coefficients in `sums`. Return its constant."""
        used = {i: weight for i, weight in enumerate(weights) if weight}
        for name, each in self.matrices.items():
            for j, c in each.combination(used).items():
                sums[name, j] = limited(sums[name, j] + c) if (name, j) in sums else c
        return total(rounded(w * self.offset[i], DOWN) for i, w in used.items() if self.offset[i])


# Functions


class Function:
    """A Function is convex, or else `is_concave`, and may need an argument that `is_nonneg`."""

    is_concave = False
    is_nonneg = False
    takes_many = False

    def __init__(self, data: Any) -> None:
        pass

    def nearest(self, a: Fraction) -> Fraction:
        """Return the nearest argument in the closure of the domain."""
        return max(a, ZERO) if self.is_nonneg else a

    def value(self, a: Vector, side: int) -> Fraction:
        """Return the value, rounded DOWN or UP."""
        raise NotImplementedError

    def line(self, weight: Fraction, w: Vector, range_of: Callable[[int], Range]) -> Line:
        """Return a line below weight * f, with slopes as near to w as they can be."""
        if weight == 0:  # 0 >= w a, if w <= 0 <= a
            return [min(each, ZERO) if self.is_nonneg else ZERO for each in w], ZERO
        need((weight < 0) == self.is_concave, "a term has a weight of the wrong sign")
        return self.below(abs(weight), w)

    def below(self, m: Fraction, w: Vector) -> Line:
        """Return a line below m f, or below -m f if f is concave, for m > 0."""
        raise NotImplementedError


class SumSquares(Function):
    takes_many = True

    def value(self, a: Vector, side: int) -> Fraction:
        return squared_length(a)

    def below(self, m: Fraction, w: Vector) -> Line:
        # m |a|^2 >= w'a - |w|^2 / 4m, since the difference is m |a - w / 2m|^2.
        return w, -squared_length(w) / (4 * m)


class Huber(Function):
    def __init__(self, data: Any) -> None:
        self.threshold = number(data["threshold"])
        need(self.threshold >= 0, "Huber's threshold is negative")

    def value(self, a: Vector, side: int) -> Fraction:
        inner = min(abs(a[0]), self.threshold)
        return inner * (2 * abs(a[0]) - inner)

    def below(self, m: Fraction, w: Vector) -> Line:
        # The tangents are those of the square whose slopes are at most 2 m threshold in size.
        slope = clipped(w[0], -2 * m * self.threshold, 2 * m * self.threshold)
        return [slope], -slope * slope / (4 * m)


class Norm(Function):
    takes_many = True

    def value(self, a: Vector, side: int) -> Fraction:
        return sqrt(squared_length(a), side)

    def below(self, m: Fraction, w: Vector) -> Line:
        # m |a| >= w'a if |w| <= m, by Cauchy and Schwarz.
        square = squared_length(w)
        share = 1 if square <= m * m else rounded(m / sqrt(square, UP), DOWN)
        return [share * each for each in w], ZERO


class Max(Function):
    takes_many = True

    def value(self, a: Vector, side: int) -> Fraction:
        return max(a)

    def below(self, m: Fraction, w: Vector) -> Line:
        # m max(a) >= w'a, if w >= 0 and sum(w) = m.
        return summing_to(m, w), ZERO


class LogSumExp(Function):
    takes_many = True

    def value(self, a: Vector, side: int) -> Fraction:
        top = max(a)
        return top + log(total(exp(each - top, side) for each in a), side)

    def below(self, m: Fraction, w: Vector) -> Line:
        # m log sum exp(a) >= w'a - sum w log(w / m), if w >= 0 and sum(w) = m, by Jensen.
        w = summing_to(m, w)
        return w, -total(each * log(each / m, UP) for each in w if each)


class Logistic(LogSumExp):
    """Take log(1 + exp(a)), which is the log-sum-exp of 0 and a."""

    takes_many = False

    def value(self, a: Vector, side: int) -> Fraction:
        return super().value([ZERO, a[0]], side)

    def below(self, m: Fraction, w: Vector) -> Line:
        slope = clipped(w[0], ZERO, m)
        slopes, intercept = super().below(m, [m - slope, slope])
        return slopes[1:], intercept


class Exp(Function):
    def value(self, a: Vector, side: int) -> Fraction:
        return exp(a[0], side)

    def below(self, m: Fraction, w: Vector) -> Line:
        # m exp(a) >= w a + w - w log(w / m), the tangent at a = log(w / m); and m exp(a) >= 0.
        return (w, w[0] * (1 - log(w[0] / m, UP))) if w[0] > 0 else ([ZERO], ZERO)


class Log(Function):
    is_concave = True
    is_nonneg = True

    def value(self, a: Vector, side: int) -> Fraction:
        return log(a[0], side)

    def below(self, m: Fraction, w: Vector) -> Line:
        # -m log(a) >= w a + m + m log(-w / m), the tangent at a = -m / w.
        need(w[0] < 0, "the slope under a logarithm is not negative")
        return w, m * (1 + log(-w[0] / m, DOWN))


class Entropy(Function):
    is_concave = True
    is_nonneg = True

    def value(self, a: Vector, side: int) -> Fraction:
        return -a[0] * log(a[0], -side) if a[0] else ZERO

    def below(self, m: Fraction, w: Vector) -> Line:
        # m a log(a) >= w a - m exp(w / m - 1), the tangent at a = exp(w / m - 1).
        return w, -m * exp(w[0] / m - 1, UP)


class Power(Function):
    is_nonneg = True

    def __init__(self, data: Any) -> None:
        self.p = number(data["p"])
        self.is_concave = 0 < self.p < 1
        need(self.p not in (0, 1), "a power is 0 or 1")

    def value(self, a: Vector, side: int) -> Fraction:
        return power(a[0], self.p, side)

    def below(self, m: Fraction, w: Vector) -> Line:
        p = self.p
        base = w[0] / (-m * p if self.is_concave else m * p)
        if base <= 0:  # m a^p >= 0 >= w a, if w <= 0 <= a
            need(not self.is_concave, "the slope under a root is not negative")
            return [min(w[0], ZERO)], ZERO
        # The tangent at z = base^(1 / (p - 1)) has the slope w, and the intercept w z (1 / p - 1).
        factor = w[0] * (1 / p - 1)
        return w, factor * power(base, 1 / (p - 1), DOWN if factor > 0 else UP)


def summing_to(m: Fraction, w: Vector) -> Vector:
    """Return nonnegative numbers near w whose sum is m."""
    w = [max(each, ZERO) for each in w]
    if total(w) > m:
        share = rounded(m / total(w), DOWN)
        w = [share * each for each in w]
    w[w.index(max(w))] += m - total(w)
    return w


class QuadForm(Function):
    """Take a'Pa. The hints `root` R, `centre` z and `scale` s are not trusted.

    With E = P - R'R and d = a - z, the form is |Ra|^2 + 2 z'Ea - z'Ez + d'Ed. Since
    2 |d_i d_j| <= d_i^2 s_j / s_i + d_j^2 s_i / s_j, the last part is at least the sum of
    spare_i d_i^2, where spare_i = E_ii - sum over j != i of |E_ij| s_j / s_i.
    """

    takes_many = True

    def __init__(self, data: Any) -> None:
        size = data["group"]
        self.rank = position(data["rank"], math.inf)
        self.matrix = matrix(data["matrix"], size, size)
        self.root = matrix(data["root"], self.rank, size)
        self.centre = vector(data["centre"], size)
        scale = vector(data["scale"], size)
        need(min(scale) > 0, "a quadratic form has a scale that is not positive")
        columns: list[dict[int, Fraction]] = [{} for _ in scale]
        for k in range(self.rank) if isinstance(self.root, Dense) else list(self.root.rows):
            for j, c in self.root.row(k).items():
                columns[j][k] = c
        rows = [self.matrix.row(i) for i in range(size)]
        self.tilt = []  # Ez
        self.spare = []
        for i, row in enumerate(rows):
            need(all(rows[j].get(i, 0) == c for j, c in row.items()), "a matrix is not symmetric")
            squared = self.root.combination(columns[i])
            rest = {j: row.get(j, ZERO) - squared.get(j, ZERO) for j in {i, *row, *squared}}
            self.tilt.append(total(c * self.centre[j] for j, c in rest.items()))
            others = total(abs(c) * scale[j] for j, c in rest.items() if j != i)
            self.spare.append(rounded(rest[i] - others / scale[i], DOWN))

    def value(self, a: Vector, side: int) -> Fraction:
        return total(map(mul, a, self.matrix.times(a)))

    def line(self, weight: Fraction, w: Vector, range_of: Callable[[int], Range]) -> Line:
        # Here w holds slopes for the squares of Ra.
        w, intercept = SumSquares({}).line(weight, w, range_of)
        through_root = self.root.combination(dict(enumerate(w)))
        slopes = [through_root.get(i, ZERO) + 2 * weight * c for i, c in enumerate(self.tilt)]
        rest = -total(map(mul, self.centre, self.tilt))
        for i, (spare, centre) in enumerate(zip(self.spare, self.centre)):
            if weight and spare < 0:
                low, high, _ = range_of(i)
                need(low > -math.inf and high < math.inf, "a matrix is not proved semidefinite")
                rest += rounded(spare * max(high - centre, centre - low) ** 2, DOWN)
        return slopes, intercept + weight * rest


class Piece(NamedTuple):
    start: End
    end: End
    slope: Fraction
    intercept: Fraction

    def at(self, a: Fraction) -> Fraction:
        return self.slope * a + self.intercept


class Envelope(NamedTuple):
    """Hold the corners of a lower convex hull, the slopes between them, and those of its tails."""

    corners: list[tuple[Fraction, Fraction]]
    slopes: Vector
    left: End
    right: End


class Table(Function):
    """A Table is a PAR. It has the lowest value of the rows that hold at a point, and no other."""

    def __init__(self, data: Any) -> None:
        self.rows = [
            Piece(
                -math.inf if start is None else number(start),
                math.inf if end is None else number(end),
                number(slope),
                number(intercept),
            )
            for start, end, slope, intercept in data["rows"]
        ]
        self._check_order()
        if "levels" in data:  # nothing else is allowed
            self.rows = [Piece(q, q, ZERO, self.value([q])) for q in map(number, data["levels"])]
            self._check_order()
        self._envelopes: dict[tuple[Range, int], Envelope] = {}

    def _check_order(self) -> None:
        need(self.rows and all(row.start <= row.end for row in self.rows), "a table is reversed")
        pairs = pairwise(self.rows)
        need(all(a.end <= b.start and a[:2] < b[:2] for a, b in pairs), "a table is not in order")

    def _meeting(self, low: End, high: End) -> list[Piece]:
        first = bisect_left(self.rows, low, key=lambda row: row.end)
        return self.rows[first : bisect_right(self.rows, high, key=lambda row: row.start)]

    def nearest(self, a: Fraction) -> Fraction:
        after = bisect_left(self.rows, a, key=lambda row: row.end)
        near = (clipped(a, row.start, row.end) for row in self.rows[max(after - 1, 0) : after + 1])
        return min(near, key=lambda each: abs(each - a))

    def value(self, a: Vector, side: int = UP) -> Fraction:
        rows = self._meeting(a[0], a[0])
        need(rows, "a PAR has no value at a level")
        return min(row.at(a[0]) for row in rows)

    def pieces(self, within: Range) -> list[Piece]:
        """Return closed pieces that hold the whole graph over a range."""
        pieces = []
        for row in self._meeting(within.low, within.high):
            start, end = max(row.start, within.low), min(row.end, within.high)
            if start < end:
                pieces.append(row._replace(start=start, end=end))
            elif start == end and start not in within.holes:
                pieces.append(Piece(start, end, ZERO, self.value([start])))
        return pieces

    def envelope(self, within: Range, sign: int) -> Envelope:
        """Return the convex envelope of sign * f over a range."""
        if (known := self._envelopes.get((within, sign))) is None:
            known = self._envelopes[within, sign] = lower_hull(self.pieces(within), sign)
        return known

    def line(self, weight: Fraction, w: Vector, range_of: Callable[[int], Range]) -> Line:
        # A line lies below every piece if it lies below their ends, and is no steeper than the
        # tails. Of the ends, it comes closest to the corner at which the hull's slope passes w.
        m = abs(weight)
        corners, slopes, *tails = self.envelope(range_of(0), -1 if weight < 0 else 1)
        left, right = (tail if type(tail) is float else m * tail for tail in tails)
        need(left <= right, "no line lies below a PAR")
        slope = clipped(w[0], left, right)
        x, y = corners[bisect_left(slopes, slope, key=lambda each: m * each)]
        return [slope], m * y - slope * x


def lower_hull(pieces: list[Piece], sign: int) -> Envelope:
    if not pieces:
        raise Empty
    ends = [(x, piece) for piece in pieces for x in piece[:2] if type(x) is not float]
    corners: list[tuple[Fraction, Fraction]] = []
    slopes: Vector = []
    for x, y in sorted((x, sign * piece.at(x)) for x, piece in ends or [(ZERO, pieces[0])]):
        if corners and x == corners[-1][0]:
            continue
        while corners:
            slope = (y - corners[-1][1]) / (x - corners[-1][0])
            if not slopes or slope > slopes[-1]:
                slopes.append(slope)
                break
            del corners[-1], slopes[-1]
        corners.append((x, y))
    left = sign * pieces[0].slope if pieces[0].start == -math.inf else -math.inf
    right = sign * pieces[-1].slope if pieces[-1].end == math.inf else math.inf
    return Envelope(corners, slopes, left, right)


FUNCTIONS: dict[str, Callable[[Any], Function]] = {
    "abs": lambda _: Table({"rows": [[None, 0, -1, 0], [0, None, 1, 0]]}),
    "pos": lambda _: Table({"rows": [[None, 0, 0, 0], [0, None, 1, 0]]}),
    "sum_squares": SumSquares,
    "quad_form": QuadForm,
    "huber": Huber,
    "norm": Norm,
    "max": Max,
    "log_sum_exp": LogSumExp,
    "logistic": Logistic,
    "exp": Exp,
    "log": Log,
    "entr": Entropy,
    "power": Power,
}


# The problem


class Term:
    """A Term applies one of its `functions` to each `group` consecutive rows of its argument."""

    def __init__(self, data: Any, sizes: dict[str, int], tables: list[Table]) -> None:
        self.argument = Affine(data["argument"], sizes)
        self.group = position(data["group"], self.argument.size + 1)
        count, spare_rows = divmod(self.argument.size, self.group)
        self.functions: list[Function]
        if data["function"] == "par":
            self.functions = [tables[position(k, len(tables))] for k in data["tables"]]
        else:
            self.functions = [FUNCTIONS[data["function"]](data)] * count
        first = self.functions[0]
        fits = len(self.functions) == count and (self.group == 1 or first.takes_many)
        need(fits and not spare_rows, "a term does not fit its argument")
        self.width = first.rank if isinstance(first, QuadForm) else self.group  # of its slopes
        self.is_par = isinstance(first, Table)
        # An argument of one entry takes over its range. Any other is split by itself.
        rows = map(self.argument.row, range(count)) if self.is_par else ()
        self.entrywise = {i: row for i, row in enumerate(rows) if len(row) == 1}


class Evaluation(NamedTuple):
    """Hold limits on the objective at a point, and the most by which the point misses anything."""

    least: Fraction
    most: Fraction
    missed: Fraction
    arguments: dict[str, Vector]


class Problem:
    def __init__(self, data: Any) -> None:
        self.data = data
        self.sign = {"minimize": 1, "maximize": -1}[data["sense"]]
        self.sizes: dict[str, int] = {}
        self.integers: set[Entry] = set()
        for each in data["variables"]:
            need(len(each["shape"]) <= 32, "a variable has too many axes")
            size = math.prod(position(length, MAX_BYTES) for length in each["shape"])
            self._declare(each["name"], position(size, MAX_BYTES))
            self.integers.update((each["name"], position(j, size)) for j in each["integer"])
        self.variables = dict(self.sizes)
        self.tables = [Table(each) for each in data["tables"]]
        self.terms: dict[str, Term] = {}
        for each in data["terms"]:
            term = self.terms[each["name"]] = Term(each, self.sizes, self.tables)
            self._declare(each["name"], len(term.functions))
        self.objective = Affine(data["objective"], self.sizes)
        need(self.objective.size == 1, "the objective is not one number")
        self.constraints: dict[str, tuple[Affine, bool]] = {}
        for each in data["constraints"]:
            is_equality = {"<=": False, "==": True}[each["relation"]]
            self.constraints[each["name"]] = Affine(each["left"], self.sizes), is_equality
        need(len(self.constraints) == len(data["constraints"]), "two constraints share a name")
        need(all(name.isprintable() for name in [*self.sizes, *self.constraints]), "a name is odd")

    def _declare(self, name: str, size: int) -> None:
        need(name not in self.sizes, "a name is declared twice")
        self.sizes[name] = size

    def evaluate(self, point: dict[str, Vector], moved: dict[Entry, Fraction]) -> Evaluation:
        """Evaluate the objective and the constraints at a point.

        An argument is read at the nearest allowed number, or at the one listed in `moved`. The
        distance to that number counts as a miss.
        """
        lows, highs, arguments = dict(point), dict(point), {}
        misses = [abs(point[name][j] - round(point[name][j])) for name, j in self.integers]
        for name, term in self.terms.items():
            low, high = term.argument.enclose(lows, highs)
            lows[name], highs[name], arguments[name] = [], [], low
            for k, function in enumerate(term.functions):
                rows = range(k * term.group, (k + 1) * term.group)
                a = [function.nearest(moved.get((name, i), low[i])) for i in rows]
                misses += [max(high[i] - each, each - low[i]) for i, each in zip(rows, a)]
                lows[name].append(rounded(function.value(a, DOWN), DOWN))
                highs[name].append(rounded(function.value(a, UP), UP))
        for left, is_equality in self.constraints.values():
            low, high = left.enclose(lows, highs)
            misses += high + [-each for each in low if is_equality]
        (least,), (most,) = self.objective.enclose(lows, highs)
        return Evaluation(least, most, max([ZERO, *misses]), arguments)

    def split(self, case: Case, item: Any) -> list[Case]:
        """Return the case in which a split's relation holds, and the one in which it does not."""
        name, index = item["split"]
        need(name in self.variables or self.terms[name].is_par, "a split is on no variable or PAR")
        entry = name, position(index, self.sizes[name])
        parts = case.get(entry, EVERYTHING).split(item["relation"], number(item["at"]))
        return [case | {entry: part.whole() if entry in self.integers else part} for part in parts]

    def argument_range(self, name: str, i: int, case: Case) -> Range:
        """Return the range of one argument of a PAR."""
        term = self.terms[name]
        own = case.get((name, i), EVERYTHING)
        for entry, c in term.entrywise.get(i, {}).items():
            if entry[0] in self.variables and entry in case:
                offset = term.argument.offset[i]
                low, high = case[entry].times(c)
                holes = frozenset(c * hole + offset for hole in case[entry].holes)
                return own.meet(Range(low + offset, high + offset, holes))
        return own


class Bound:
    """Follow the argument at the top of this file for one leaf. `Empty` may be raised.

    With a `radius`, each entry is taken to be that near to the `centre`, or to 0 if there is none.
    """

    def __init__(
        self,
        problem: Problem,
        leaf: Any,
        case: Case,
        centre: dict[str, Vector] | None = None,
        radius: Fraction | None = None,
    ) -> None:
        self.problem, self.case, self.centre, self.radius = problem, case, centre, radius
        if any(low > high or (low == high and low in holes) for low, high, holes in case.values()):
            raise Empty
        self.is_ray = {True: True, False: False}[leaf["ray"]]
        self.coefficients: dict[Entry, Fraction] = {}
        self.weights: dict[Entry, Fraction] = {}
        self.slopes: dict[str, Vector] = {}
        share = Fraction(0 if self.is_ray else problem.sign)
        self.constant = problem.objective.add_to(self.coefficients, [share])
        for name, (left, is_equality) in problem.constraints.items():
            y = vector(leaf["multipliers"][name], left.size)
            need(is_equality or min(y, default=0) >= 0, f"a multiplier of {name} is negative")
            self.constant += left.add_to(self.coefficients, y)
        for name, term in reversed(problem.terms.items()):
            self._replace(name, vector(leaf["slopes"][name], len(term.functions) * term.width))

    def _replace(self, name: str, suggested: Vector) -> None:
        """Put lines in the place of a term."""
        term = self.problem.terms[name]
        slopes = self.slopes[name] = []
        for k, function in enumerate(term.functions):
            weight = self.weights[name, k] = self.coefficients.pop((name, k), ZERO)
            w = suggested[k * term.width : (k + 1) * term.width]
            w, intercept = function.line(weight, w, lambda i, k=k: self._range(name, k, i))
            slopes += w
            self.constant += rounded(intercept, DOWN)
        self.constant += term.argument.add_to(self.coefficients, slopes)

    def _range(self, name: str, k: int, i: int) -> Range:
        """Return the range of row i in group k of a term's argument."""
        term = self.problem.terms[name]
        if term.is_par:
            return self.problem.argument_range(name, k, self.case)
        row = k * term.group + i
        low = high = term.argument.offset[row]
        for entry, c in term.argument.row(row).items():
            least, most = self._box(entry).times(c)
            low, high = low + least, high + most
        return Range(low, high)

    def _box(self, entry: Entry) -> Range:
        name, j = entry
        if name not in self.problem.variables:
            return EVERYTHING
        own = self.case.get(entry, EVERYTHING)
        if self.radius is None:
            return own
        middle = self.centre[name][j] if self.centre else ZERO
        return own.meet(Range(middle - self.radius, middle + self.radius))

    def value(self) -> End:
        """Return a lower bound on sign * objective, which is infinite if the case has no point."""
        bound = self.constant
        for entry, c in self.coefficients.items():
            if c:
                least = self._box(entry).times(c)[0]
                need(
                    least > -math.inf, f"the witness leaves {entry[0]}[{entry[1]}] free to run off"
                )
                bound += rounded(least, DOWN)
        need(bound > 0 or not self.is_ray, "a ray does not show that its case is empty")
        return math.inf if self.is_ray else bound


def leaves(problem: Problem, tree: Any) -> Iterator[tuple[Any, Case]]:
    """Yield each leaf with its case. Each split is followed by its two subtrees, so all is covered."""
    need(type(tree) is list, "the witness is not a list")
    need(len(tree) * len(json.dumps(problem.data)) <= MAX_WORK, "the tree is too large")
    waiting: list[Case] = [{}]
    for item in tree:
        need(waiting, "the tree has more leaves than cases")
        if "split" in item:
            waiting += reversed(problem.split(waiting.pop(), item))
        else:
            yield item, waiting.pop()
    need(not waiting, "the tree leaves a case out")


# The claim


def check(proof: Any, problem: Problem) -> list[str]:
    """Return what the proof shows, in words, or raise `Refusal`."""
    claim = proof["claim"]
    need(type(claim["optimal"]) is bool and type(claim["infeasible"]) is bool, "a flag is not one")
    value, bound, violation, radius = (
        None if claim[key] is None else number(claim[key])
        for key in ("value", "lower_bound", "violation", "radius")
    )
    need(radius is None or radius > 0, "the radius is not positive")
    need(claim["infeasible"] == (proof["point"] is None), "there is a point, or else none can be")
    need((value is None) == (violation is None), "a value and a violation go together")
    point = None
    proved = []
    if not claim["infeasible"]:
        need(proof["point"].keys() == problem.variables.keys(), "the point has other variables")
        point = {name: vector(proof["point"][name], n) for name, n in problem.variables.items()}
    if value is not None and violation is not None:
        need(point is not None, "a value is claimed without a point")
        proved += check_point(problem, point or {}, claim["moved"], value, violation)
    if claim["infeasible"] or bound is not None:
        goal = math.inf if bound is None or claim["infeasible"] else problem.sign * bound
        check_bound(problem, proof["witness"], goal, point, radius)
        beyond = "below" if problem.sign > 0 else "above"
        fact = "exists" if claim["infeasible"] else f"has an objective {beyond} {shown(bound)}"
        proved.append(f"No point that meets every constraint {fact}.")
        if radius is not None:
            middle = "0" if point is None else "the point's"
            proved[-1] += (
                f" This holds within a radius: entries within {shown(radius)} of {middle}."
            )
    if claim["optimal"]:
        if value is None or bound is None or violation is None:
            raise Refusal("an optimum needs a value and a bound")
        limits = {key: number(item) for key, item in claim["tolerances"].items()}
        allowed = limits["relative_gap"] * abs(value) + limits["absolute_gap"]
        need(problem.sign * (value - bound) <= allowed, "the gap is too wide for an optimum")
        need(violation <= limits["violation"], "the violation is too large for an optimum")
        proved.append(f"So the point is optimal, to within {float(allowed):.3g}.")
    return proved


def check_point(
    problem: Problem, point: dict[str, Vector], moves: Any, value: Fraction, violation: Fraction
) -> list[str]:
    moved = {(name, position(i, problem.sizes[name])): number(at) for name, i, at in moves}
    least, most, missed, _ = problem.evaluate(point, moved)
    last_bit = abs(value) / 2**52 + Fraction(1, 2**1074)
    doubt = max(most - value, value - least)
    is_right = doubt <= last_bit + (most - least)
    need(is_right, f"the objective at the point is {shown(rounded(most, UP))}, not {shown(value)}")
    need(missed <= violation, f"the point misses a constraint by {shown(missed)}")
    error = f" give or take {float(doubt):.2g}," if doubt > last_bit else ""
    proved = [f"The point has the objective {shown(value)},{error}"]
    proved[0] += f" and misses no constraint by more than {shown(violation)}."
    if moved:
        proved.append(f"That includes moving {len(moved)} arguments of PARs onto their jumps.")
    return proved


def check_bound(
    problem: Problem, tree: Any, goal: End, point: dict[str, Vector] | None, radius: Fraction | None
) -> None:
    for count, (leaf, case) in enumerate(leaves(problem, tree), 1):
        try:
            bound = Bound(problem, leaf, case, point, radius).value()
        except Empty:
            continue
        except Refusal as reason:
            raise Refusal(f"in leaf {count}, {reason}") from None
        if bound < goal:
            raise Refusal(f"leaf {count} proves only the bound {shown(problem.sign * bound)}")


# Reading and printing


def load(path: str) -> Any:
    def whole(digits: str) -> int:
        need(len(digits) <= 17 and abs(int(digits)) <= 2**53, "a number is not a double")
        return int(digits)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        need(len(dict(pairs)) == len(pairs), "an object has the same key twice")
        return dict(pairs)

    with open(path, "rb") as file:
        need(file.seek(0, 2) <= MAX_BYTES, "the file is too large")
        size = file.tell()
        file.seek(0)
        proof = json.loads(file.read(size), parse_int=whole, object_pairs_hook=unique)
    need(type(proof) is dict and "format" in proof, "this is not a proof")
    need(type(proof["format"]) is int and proof["format"] == 1, "this checker reads only format 1")
    return proof


def shown(x: End) -> str:
    return repr(float(x)).removesuffix(".0")


def formulas(left: Affine) -> Iterator[str]:
    for i, offset in enumerate(left.offset):
        parts = [f"{shown(c)} {name}[{j}]" for (name, j), c in left.row(i).items()]
        parts += [shown(offset)] if offset or not parts else []
        yield " + ".join(parts).replace("+ -", "- ")


def described(problem: Problem) -> Iterator[str]:
    """Yield the problem line by line, with each number as the nearest double."""
    yield f"{problem.data['sense']} {next(formulas(problem.objective))}"
    for name, (left, is_equality) in problem.constraints.items():
        yield from (f"{name}: {row} {'==' if is_equality else '<='} 0" for row in formulas(left))
    for name, size in problem.variables.items():
        whole = sorted(j for each, j in problem.integers if each == name)
        yield f"variable {name} of size {size}" + (f", integer at {whole}" if whole else "")
    for data, (name, term) in zip(problem.data["terms"], problem.terms.items()):
        rows = list(formulas(term.argument))
        for k, function in enumerate(term.functions):
            label = f"table_{data['tables'][k]}" if data["function"] == "par" else data["function"]
            inputs = rows[k * term.group : (k + 1) * term.group]
            if isinstance(function, Huber | Power):
                inputs.append(
                    shown(function.p if isinstance(function, Power) else function.threshold)
                )
            if isinstance(function, QuadForm):
                entries = ((i, function.matrix.row(i)) for i in range(term.group))
                inputs += [
                    f"P[{i}, {j}] = {shown(c)}" for i, row in entries for j, c in row.items()
                ]
            yield f"{name}[{k}] = {label}(" + ",\n    ".join(inputs) + ")"
    for k, table in enumerate(problem.tables):
        for start, end, slope, intercept in (map(shown, row) for row in table.rows):
            yield f"table_{k}(a) = {slope} a + {intercept} for a from {start} to {end}"


def say(line: str) -> None:
    print(line.encode("ascii", "backslashreplace").decode())


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Check a cvxpar proof in exact arithmetic.")
    parser.add_argument("file")
    parser.add_argument("--show", action="store_true", help="print the problem as it was read")
    options = parser.parse_args(arguments)
    try:
        proof = load(options.file)
        problem = Problem(proof["problem"])
        for line in described(problem) if options.show else ():
            say(line)
        proved = check(proof, problem)
    except BrokenPipeError:
        return 1
    except Refusal as reason:
        say(f"Not proved: {str(reason)[:300]}.")
        return 1
    except Exception as error:  # whatever else goes wrong, nothing is proved
        reason_given = "it is nested too deeply" if isinstance(error, RecursionError) else error
        say(f"Not proved: the file cannot be read ({type(error).__name__}: {reason_given!s:.300}).")
        return 1
    say("\n  ".join(["Proved, in exact arithmetic:", *(proved or ["Nothing is claimed."])]))
    return 0


if __name__ == "__main__":
    sys.exit(main())
