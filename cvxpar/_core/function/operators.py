"""The error for arithmetic on a PAR itself, where an expression was meant."""

from typing import NoReturn


class NotAnExpression:
    """A PAR or a stack is a function. Arithmetic with one is refused, with the cure."""

    __slots__ = ()

    def _refuse(self, *other: object) -> NoReturn:
        raise TypeError(
            "A PAR is a function, not an expression. Apply it first, as in loss + 2 * par(x)."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __matmul__ = __rmatmul__ = __neg__ = __le__ = __ge__ = _refuse
    # CVXPY makes a constant of whatever it is added to.
    __float__ = _refuse
