"""Changing the tables of routes for one test."""

from dataclasses import replace

from cvxpar._routes import levels

ROOT = ("relaxation", "rounding of general arguments", "surrogate")
SEARCHES = [step.name for step in levels.SEARCH.steps if step.name not in ROOT]


def filter_steps(monkeypatch, module, table, is_kept):
    route = getattr(module, table)
    steps = tuple(step for step in route.steps if is_kept(step.name))
    monkeypatch.setattr(module, table, replace(route, steps=steps))


def only_steps(monkeypatch, *names):
    """Leave a search on levels with its relaxation and the named steps."""
    filter_steps(monkeypatch, levels, "SEARCH", lambda name: name in (*ROOT, *names))


def without_steps(monkeypatch, module, table, *names):
    filter_steps(monkeypatch, module, table, lambda name: name not in names)


def with_step(monkeypatch, module, table, step, after):
    route = getattr(module, table)
    at = [each.name for each in route.steps].index(after) + 1
    steps = (*route.steps[:at], step, *route.steps[at:])
    monkeypatch.setattr(module, table, replace(route, steps=steps))
