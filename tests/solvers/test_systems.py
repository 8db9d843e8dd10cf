import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxpar._core.base.band import Band
from cvxpar._core.model.design import Design
from cvxpar._solvers.interior.arrow import Arrow, Split
from cvxpar._solvers.interior.folding import Folded, Folding
from cvxpar._solvers.interior.ldl import SparseLDL, factor_size
from cvxpar._solvers.interior.plans import plan_for
from cvxpar._solvers.interior.rows import RowMap
from cvxpar._solvers.interior.systems import NO_GROUP, ByColumns, ByRows, Diagonals, Sparse


@pytest.fixture
def repeated_rows():
    """The sparse system of a model that has each of its rows twice, with a first factor."""
    matrix = sp.csc_array(np.kron(np.eye(2), np.ones((2, 2))))
    system = Sparse(RowMap(Design(matrix, 4), np.ones(4), np.zeros(0, int)), np.full(4, NO_GROUP))
    system.analyse()
    return system


def random_system(rng, pattern, has_groups):
    """Rows of some pattern, with slack entries, single-entry rows and perhaps groups."""
    height, width = 150, rng.choice([100, 220])
    rows = np.repeat(np.arange(height), 3)
    near = rows * width // height + rng.integers(0, 4, rows.size)
    columns = {"band": near % width, "scattered": rng.integers(width, size=rows.size)}[pattern]
    mixed = sp.csr_array((rng.normal(size=rows.size), (rows, columns)), (height, width))
    mixed = sp.hstack([mixed, sp.eye_array(height, 60)], format="csr")[rng.permutation(height)]
    single = rng.integers(width + 60, size=40)
    rows = RowMap(Design(mixed, width + 60), rng.uniform(0.5, 2, height + 40), single)
    group = np.full(rows.size, NO_GROUP)
    if has_groups:
        group[rng.choice(rows.size, 30, replace=False)] = np.arange(30) % 5
    return rows, group


def folded(rows, group):
    folding = Folding(rows, group)
    return Folded(rows, group, folding, Sparse(folding.core, folding.group))


WAYS = {
    "by columns": ByColumns,
    "by rows": ByRows,
    "sparse": Sparse,
    "folded": folded,
    "planned": lambda rows, group: plan_for(rows, group).build(),
    "band by columns": lambda rows, group: ByColumns(rows, group, Band(rows.mixed_matrix.T)),
    "band by rows": lambda rows, group: ByRows(rows, group, Band(rows.mixed_matrix)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("pattern", ["band", "scattered"])
@pytest.mark.parametrize("seed", range(4))
def test_each_way_solves_the_system_as_it_is_written(way, pattern, seed):
    rng = np.random.default_rng(seed)
    rows, group = random_system(rng, pattern, has_groups=seed % 2 and "band" not in way)
    check_system(rng, rows, group, WAYS[way](rows, group))


def gated_data(rng, size):
    """A dense triangle, two gates and a copy of the switch for each entry, and two long rows."""
    one = sp.eye_array(size)
    long = rng.normal(size=(1, size))
    blocks = [[np.triu(rng.normal(size=(size, size))), None, None], [one, -one, None]]
    blocks += [[one, 2 * one, None], [None, one, -one], [long, None, None], [None, None, long]]
    mixed = sp.block_array(blocks, format="csr")
    single = rng.integers(3 * size, size=20)
    return RowMap(Design(mixed, 3 * size), rng.uniform(0.5, 2, 4 * size + 22), single)


@pytest.mark.parametrize("steady", [0, 60])
def test_an_arrow_factors_only_the_dense_columns(steady):
    rng = np.random.default_rng(steady)
    rows = gated_data(rng, 60)
    split, group = Split(rows, steady), np.full(rows.size, NO_GROUP)
    assert split.core.size <= 60 and split.border.size
    check_system(rng, rows, group, Arrow(rows, group, split))


def test_dense_data_beside_gates_gets_an_arrow():
    rows = gated_data(np.random.default_rng(0), 600)
    assert isinstance(plan_for(rows, np.full(rows.size, NO_GROUP), 600).build(), Arrow)


def check_system(rng, rows, group, system):
    groups = group.max() + 1
    hv, da, hs = (10 ** rng.uniform(-2, 2, size) for size in (rows.width, rows.size, groups))
    c = rng.normal(size=rows.size) * (group != NO_GROUP)
    M = np.array([rows.product(unit) for unit in np.eye(rows.width)]).T
    C = c[:, None] * (group[:, None] == np.arange(groups))
    none = np.zeros((rows.width, groups))
    whole = np.block([[np.diag(hv), M.T, none], [M, -np.diag(da), -C], [none.T, -C.T, np.diag(hs)]])
    sides = [rng.normal(size=each.size) for each in (hv, da, hs)]
    system.factor(Diagonals(hv, da, hs, c))
    expected = np.linalg.solve(whole, np.concatenate(sides))
    assert_allclose(np.concatenate(system.solve(*sides)), expected, rtol=1e-6, atol=1e-7)


def test_a_shuffled_chain_is_put_back_in_a_band():
    chain = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(500, 501), format="csr")
    assert Band(chain[np.random.default_rng(0).permutation(500)]).width == 1


def test_the_size_of_a_factor_is_known_without_it():
    rng = np.random.default_rng(0)
    upper = sp.csc_array(np.triu(rng.random((80, 80)) < 0.05, 1) + 99 * np.eye(80))
    assert factor_size(upper) == pytest.approx(SparseLDL(upper).counts.sum(), rel=0.1)


def test_a_zero_pivot_in_a_later_factor_is_retried_with_jitter(repeated_rows):
    system = repeated_rows
    tiny = np.full(4, 2.0**-70)  # lost beside 1, so that a pivot cancels exactly
    system.diagonals = Diagonals(tiny, np.ones(4), np.zeros(0), np.zeros(4))
    with pytest.raises(np.linalg.LinAlgError):
        system._factor(0.0)
    system.factor(system.diagonals)
    rows, ra = system.rows, np.arange(4.0)
    dv, dw, _ = system.solve(np.zeros(4), ra, np.zeros(0), exact_da=np.ones(4))
    assert_allclose(tiny * dv + rows.adjoint(dw), 0, atol=1e-6)
    assert_allclose(rows.product(dv) - dw, ra, atol=1e-6)


def test_a_system_that_no_jitter_mends_is_reported(repeated_rows):
    with pytest.raises(np.linalg.LinAlgError):
        repeated_rows.factor(Diagonals(np.full(4, np.nan), np.ones(4), np.zeros(0), np.zeros(4)))


@pytest.mark.parametrize("seed", range(20))
def test_an_update_fails_just_when_a_new_factor_does(seed):
    rng = np.random.default_rng(seed)
    pattern = sp.csc_array(np.triu(rng.random((6, 6)) < 0.3, 1) + 9 * np.eye(6))
    factor = SparseLDL(pattern)
    for _ in range(10):
        upper = pattern.copy()
        upper.data = rng.choice([-1.0, 1.0, 2.0], upper.nnz)
        try:
            expected = SparseLDL(upper).solve(np.ones(6))
        except np.linalg.LinAlgError:
            with pytest.raises(np.linalg.LinAlgError):
                factor.update(upper)
        else:
            factor.update(upper)
            factor.update(upper)  # the same pivots again are no failure
            assert_allclose(factor.solve(np.ones(6)), expected)
