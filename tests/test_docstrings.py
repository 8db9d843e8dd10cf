"""Every public function, class and method has a whole docstring, whose example runs."""

import doctest
import inspect
import itertools
import pydoc

import matplotlib.pyplot as plt
import pytest

import cvxpar
from cvxpar import estimators, guarantees


def documented():
    """Yield each public function and class, and each method that cvxpar gives those classes."""
    items = [
        getattr(module, name)
        for module in (cvxpar, guarantees, estimators)
        for name in module.__all__
    ]
    for item in [*items, type(cvxpar.stack([cvxpar.l0()]))]:
        if item in items and not inspect.ismodule(item):
            yield item
        for name, member in (
            inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else ()
        ):
            is_public = name == "__call__" or not name.startswith("_")
            if is_public and member.__module__.startswith("cvxpar"):
                yield member


PUBLIC = list(dict.fromkeys(documented()))


def sections(item):
    lines = inspect.getdoc(item).splitlines()
    return {
        title for title, below in itertools.pairwise(lines) if title and below == "-" * len(title)
    }


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__qualname__)
def test_it_has_its_sections_and_names_its_arguments(item):
    is_result = item in (cvxpar.Result, cvxpar.Certificate, cvxpar.Path)
    arguments = [] if is_result else [n for n in inspect.signature(item).parameters if n != "self"]
    expected = {"Examples"} | ({"Parameters"} if arguments else set())
    if inspect.isfunction(item):
        expected |= {"Returns", "Raises"} if arguments else {"Returns"}
    assert expected <= sections(item)
    listed = inspect.getdoc(item).partition("\nParameters\n")[2]
    assert [name for name in arguments if name not in listed] == []


@pytest.mark.parametrize(
    "item", [cvxpar, *PUBLIC], ids=lambda item: getattr(item, "__qualname__", "tour")
)
def test_its_example_runs_by_itself(item):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(item), {}, item.__name__, None, 0)
    results = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert results.attempted and not results.failed


def test_help_opens_with_the_tour():
    first_screen = pydoc.plaintext.document(cvxpar).splitlines()[:38]
    assert not [line for line in first_screen if line.strip().startswith("_")]
    assert [name for name in cvxpar.__all__ if name not in cvxpar.__doc__] == [
        "Certificate",
        "Path",
    ]
