"""Which route a goal gets, by the model and the method."""

from typing import Any

from cvxpar._core.model.model import Model
from cvxpar._routes import convex, learned, levels, matrices, nonconvex, segments
from cvxpar._run.options import Options
from cvxpar._run.run import run_of
from cvxpar._run.runner import Subject
from cvxpar._run.steps import Goal, Route
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.segment_search import is_on_levels


def route_for(goal: Goal, subject: Subject) -> Route[Any]:
    run = run_of(subject)
    match goal:
        case Goal.CONVEX:
            return convex.SUBPROBLEM
        case Goal.CONVEX_BOUND:
            return convex.SUBPROBLEM_WITH_BOUND
        case Goal.GUIDE:
            return convex.GUIDE
        case Goal.METHOD:
            return _by_method(run.model, run.options)
        case Goal.LEVELS:
            return _on_levels(run.model)
        case Goal.INTEGER_MODEL:
            assert isinstance(subject, Search)
            return levels.GATED if subject.gates.size else levels.INTEGER_MODEL
        case Goal.SWITCHES:
            return levels.SWITCHES
        case Goal.SOME_LEVELS:
            return levels.SOME_LEVELS
        case Goal.FIXED_STEPS:
            return _on_levels(run.model) if has_choices(run.model) else learned.CONTINUOUS
        case Goal.BOUND:
            return nonconvex.BOUND_ALONE


def has_choices(model: Model) -> bool:
    """Say whether the model has anything discrete to choose."""
    return (
        model.is_discontinuous or model.has_integers or any(t.par.levels.size for t in model.terms)
    )


def _by_method(model: Model, options: Options) -> Route[Any]:
    match options.method:
        case "auto" if model.columns:
            return convex.BY_COLUMNS
        case "auto":
            return convex.AUTOMATIC if model.is_convex else nonconvex.AUTOMATIC
        case "newton":
            return convex.BY_COLUMNS if model.columns else convex.NEWTON
        case "conic":
            return convex.CONIC
        case "admm":
            return _by_admm(model, options)
        case "pg" | "apg":
            return nonconvex.gradient(model, accelerated=options.method == "apg")
        case "global" if not (_needs_segments(model) or (model.is_convex and model.has_integers)):
            return convex.CONIC if model.is_convex else nonconvex.GLOBAL
    is_finite = not model.ties and all(map(is_on_levels, model.terms))
    return _on_levels(model) if is_finite else segments.SEGMENTS


def _by_admm(model: Model, options: Options) -> Route[Any]:
    if model.is_convex:
        return nonconvex.CONVEX_ADMM
    if options.restarts == 0:
        return nonconvex.SINGLE_ADMM
    return convex.BY_COLUMNS if model.columns else nonconvex.RESTARTED_ADMM


def _needs_segments(model: Model) -> bool:
    """Say whether it holds more than PARs that all their entries share, and convex ones."""
    return model.is_discontinuous or any(
        t.pieces.is_stacked and not t.is_convex for t in model.terms
    )


def _on_levels(model: Model) -> Route[Any]:
    if model.learned:
        has_levels = all(term.par.levels.size for term in model.learned)
        return learned.LEARNED if has_levels else learned.RANGES
    if model.ties or not all(term.par.levels.size for term in model.terms):
        return segments.SEGMENTS_ON_LEVELS
    return matrices.MATRIX if matrices.is_layer(model) or model.columns else levels.SEARCH
