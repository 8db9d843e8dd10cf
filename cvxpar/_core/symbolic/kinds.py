"""The one place that knows which of CVXPY's classes is which.

Classes move between modules and turn into functions of the same name, so they are matched by name.
A class that is not matched, such as a user's subclass, has no kind and goes to CVXPY untouched.
"""

from enum import Enum
from functools import cache


class Kind(Enum):
    """A Kind names one of CVXPY's classes of atom or constraint.

    Each value is a class name in lower case, without underscores or "Atom" or "Approx".
    """

    ADD = "addexpression"
    NEGATE = "negexpression"
    DIVIDE = "divexpression"
    MATMUL = "mulexpression"
    MULTIPLY = "multiply"
    SUM = "sum"
    CUMSUM = "cumsum"
    WRAP = "wrap"
    INDEX = "index"
    SPECIAL_INDEX = "specialindex"
    RESHAPE = "reshape"
    TRANSPOSE = "transpose"
    PROMOTE = "promote"
    BROADCAST = "broadcastto"
    HSTACK = "hstack"
    VSTACK = "vstack"
    CONCATENATE = "concatenate"
    DIAGONAL = "diagmat"
    REAL = "real"
    IMAG = "imag"
    CONJ = "conj"

    ABS = "abs"
    MAXIMUM = "maximum"
    MINIMUM = "minimum"
    MAX = "max"
    MIN = "min"
    PNORM = "pnorm"
    NORM1 = "norm1"
    NORM_INF = "norminf"
    NORM_NUC = "normnuc"
    SUM_LARGEST = "sumlargest"
    LAMBDA_MAX = "lambdamax"
    LAMBDA_SUM_LARGEST = "lambdasumlargest"
    SIGMA_MAX = "sigmamax"
    GEO_MEAN = "geomean"
    POWER = "power"
    QUAD_FORM = "quadform"
    QUAD_OVER_LIN = "quadoverlin"
    MATRIX_FRAC = "matrixfrac"
    HUBER = "huber"
    LOGISTIC = "logistic"
    EXP = "exp"
    XEXP = "xexp"
    LOG = "log"
    LOG1P = "log1p"
    LOG_DET = "logdet"
    LOG_SUM_EXP = "logsumexp"
    ENTR = "entr"
    KL_DIV = "kldiv"
    REL_ENTR = "relentr"
    PERSPECTIVE = "perspective"
    SUPPORT_FUNCTION = "suppfunc"
    PARTIAL_PROBLEM = "partialproblem"
    INDICATOR = "indicator"

    INEQUALITY = "inequality"
    EQUALITY = "equality"
    ZERO = "zero"
    NONNEG = "nonneg"
    NONPOS = "nonpos"
    SOC = "soc"
    PSD = "psd"
    EXP_CONE = "expcone"
    POWER_CONE = "powcone3d"
    POWER_CONE_ND = "powconend"
    OPERATOR_ENTROPY_CONE = "oprelentrconequad"
    FINITE_SET = "finiteset"


COMPARISONS = frozenset({Kind.INEQUALITY, Kind.EQUALITY, Kind.ZERO, Kind.NONNEG, Kind.NONPOS})
EQUALITIES = frozenset({Kind.EQUALITY, Kind.ZERO})

_BY_NAME = {kind.value: kind for kind in Kind}


def kind_of(node: object) -> Kind | None:
    """Return the kind of an expression or a constraint, or None if it has none."""
    return kind_of_class(type(node))  # type: ignore[arg-type]


@cache
def kind_of_class(cls: type) -> Kind | None:
    if not cls.__module__.startswith("cvxpy."):
        return None
    name = cls.__name__.lower().replace("_", "").removesuffix("atom").removesuffix("approx")
    return Kind.WRAP if name.endswith("wrap") else _BY_NAME.get(name)
