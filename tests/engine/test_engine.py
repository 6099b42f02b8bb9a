"""The blocked engine against the dense oracle, on seeded random designs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmcli.covariance.pattern import Gaps, Layout
from lmmcli.covariance.registry import STRUCTURES
from lmmcli.covariance.whole import whole
from lmmcli.design.fixed import matrix as fixed
from lmmcli.engine import Plan
from lmmcli.engine.algebra import fronts
from lmmcli.engine.algebra.layout import measure_fill
from lmmcli.engine.algebra.split import split_at, with_sparse_factor
from lmmcli.engine.gaussian.after import subjects
from lmmcli.engine.gaussian.after.rows import Projector
from lmmcli.engine.gaussian.after.simulate import GaussianSampler
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.likelihood.sensitivity import Sensitivity
from lmmcli.engine.gaussian.plan import buckets, planner
from lmmcli.engine.gaussian.plan.planner import as_markov, can_be_patterned, choose_split
from lmmcli.models.parameters import in_user_terms

from helpers import fitted, prepared, run, trial
from oracle import Dense

# Each random part, and the same for the oracle: (columns, grouping columns, diagonal, stratum).
RANDOM = {
    "": [],
    "(1 | id)": [("1", "id", False)],
    "(x | id)": [("1 x", "id", False)],
    "(x || id) + (1 | site)": [("1 x", "id", True), ("1", "site", False)],
    "(1 | site/id) + (1 | site:f)": [("1", "site", False), ("1", "id", False), ("1", "site f", False)],
    "(x | id) + (x | rater)": [("1 x", "id", False), ("1 x", "rater", False)],
    "(1 | rater) + (0 + x | site)": [("1", "rater", False), ("x", "site", False)],
    "(x | gr(id, by = arm)) + (1 | gr(rater, by = arm))": [
        *[("1 x", "id", False, arm) for arm in "AB"],
        *[("1", "rater", False, arm) for arm in "AB"],
    ],
}
CLASSIC = ("independent", "cs", "ar1", "ar-time", "toeplitz", "banded", "unstructured")
REPEATED = {"subject": "id", "time": "time"}
PATTERNS = [
    *({"structure": name, "heterogeneous": each, **REPEATED} for name in CLASSIC for each in (False, True)),
    {"structure": "toeplitz", "bands": 2, **REPEATED},
    {"structure": "banded", "bands": 3, "heterogeneous": True, **REPEATED},
    {"structure": "ar1", "by": "arm", **REPEATED},
    {"by": "f"},
]
CASES = [(random, {}) for random in RANDOM] + [
    (random, pattern)
    for pattern in PATTERNS
    for random in ("", "(1 | rater) + (0 + x | site)", "(x | id) + (x | rater)")
]


def dense(data, random, pattern, reml=True, weighted=True):
    terms = []
    for columns, group, diagonal, *arm in RANDOM[random]:
        Z = np.array([np.ones(len(data)) if name == "1" else data[name] for name in columns.split()]).T
        inside = (data.arm == arm[0]).to_numpy()[:, None] if arm else 1
        terms.append((Z * inside, data.groupby(group.split()).ngroup().to_numpy(), diagonal))
    X = np.column_stack([np.ones(len(data)), data.arm == "B", data.x])
    return Dense(data, X, data.y, terms, pattern, data.w if weighted else None, reml)


def some_theta(model, rng):
    theta = model.space.start(2.0) * rng.uniform(0.7, 1.4, model.size)
    return np.where(theta == 0, rng.uniform(0.02, 0.05, model.size), theta)


def every_split(model):
    """The planner's choice and one with all random terms in Z2, each in every form that it can take."""
    splits = [choose_split(model)._replace(form="stacked")]
    if splits[0].inner:
        splits.append(split_at(model, model.residual.subject[0] if model.residual.subject else np.arange(model.n), []))
    for split in splits:
        yield split
        if model.residual.is_markov:
            yield as_markov(model, split)
        if can_be_patterned(model, split):
            split = split._replace(form="patterned", sparse=False)
            yield split
        if split.outer:
            yield split._replace(sparse=not split.sparse, form="stacked")
        if split.outer and all(e.kinship.has_sparse_inverse for e in model.effects if e.kinship):
            yield with_sparse_factor(model, split, measure_fill(model, split.outer, split.blocks))


def tolerance_of_differences(split, information):
    """Without a whole inverse, second derivatives are forward differences of the gradient. All else is exact."""
    return {"atol": 1e-4 * np.abs(information).max()} if split.fill or split.form == "grid" else {}


@pytest.fixture(autouse=True)
def narrow_fronts(monkeypatch):
    """So that even a small sparse factor has a tree of them."""
    monkeypatch.setattr(fronts, "_WIDTH", 3)


def force_sparse_factor(monkeypatch):
    def choose(model):
        split = choose_split(model)
        split = split._replace(form="stacked") if split.form == "markov" else split
        return (
            with_sparse_factor(model, split, measure_fill(model, split.outer, split.blocks)) if split.outer else split
        )

    monkeypatch.setattr(planner, "spectral_splits", lambda model: [])  # that form has no sparse factor
    monkeypatch.setattr("lmmcli.engine.gaussian.plan.plan.choose_split", choose)


def force_markov_form(monkeypatch, forced=True):
    monkeypatch.setattr(planner, "_COST_OF_CHAIN_ENTRY", -1e12 if forced else 1e12)


def compare_at(designs, candidate, data, theta, oracle, splits):
    model, design = designs.model(candidate), designs.fixed(candidate.formula.fixed)
    user, jacobian = in_user_terms(model, theta, designs.weight_unit, "nowhere")
    for i, parameter in enumerate(model.space.parameters):
        if parameter.lag:  # the oracle, like theta, has the correlation at the shortest lag
            user[i], jacobian[i, i] = theta[i], 1
    oracle.at(user).derive()
    W = np.cov(np.random.default_rng(0).normal(size=(model.size, 100))).reshape(model.size, -1)
    B, close = design.coefficients, {"rtol": 1e-6, "atol": 1e-7}
    for split in splits(model):
        plan = Plan(model, split)
        point = Derivatives(plan, plan.load(data.y.to_numpy()), theta, oracle.reml)
        assert_allclose(point.value + 2 * design.log_volume * oracle.reml, oracle.value, rtol=1e-11)
        assert_allclose(B @ point.beta, oracle.beta, **close)
        assert_allclose(point.gradient, oracle.gradient @ jacobian, **close)
        expected = jacobian.T @ oracle.expected @ jacobian
        differenced = tolerance_of_differences(split, expected)
        assert_allclose(point.expected, expected, **close | differenced)
        assert_allclose(point.average, jacobian.T @ oracle.average @ jacobian, **close)
        assert_allclose(point.quadratic, oracle.dV @ oracle.a @ oracle.a @ jacobian, **close)
        assert_allclose(B @ Sensitivity(point).J @ B.T, np.tensordot(jacobian.T, oracle.J, 1), **close)
        assert_allclose(
            B @ Sensitivity(point).kenward_roger(W, True) @ B.T,
            oracle.kenward_roger(jacobian @ W @ jacobian.T),
            **close,
        )
        assert_allclose(
            point.hessian, jacobian.T @ oracle.hessian @ jacobian, **{"rtol": 1e-5, "atol": 1e-5} | differenced
        )


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_likelihood_derivatives_and_kenward_roger_terms(seed, case):
    (random, pattern), data = case, trial(seed, subjects=10)
    designs, candidate, _ = prepared(
        data, " + ".join(filter(None, ["y ~ arm + x", random])), weights="w", residual=pattern
    )
    theta = some_theta(designs.model(candidate), np.random.default_rng(seed))
    for reml in (True, False) if seed < len(RANDOM) else (seed % 4 > 0,):
        compare_at(designs, candidate, data, theta, dense(data, random, pattern, reml), every_split)


@pytest.mark.parametrize("reml", [True, False])
def test_derivatives_are_exact_where_g_is_singular(reml):
    data, random = trial(1), "(x | id) + (x | rater)"
    designs, candidate, _ = prepared(data, f"y ~ arm + x + {random}", weights="w")
    for theta in ([0, 0, 0, 1, 4, 2, 1.5], [1, 0.25, -0.5, 0, 0, 0, 1.5], [1e-12, 1, 0, 1e-7, 1e-3, 0, 1]):
        compare_at(designs, candidate, data, np.array(theta, float), dense(data, random, {}, reml), every_split)


@pytest.mark.parametrize("pattern", [{}, {"structure": "ar1", "heterogeneous": True, **REPEATED}])
def test_blocks_that_share_one_matrix(pattern, monkeypatch):
    monkeypatch.setattr(buckets, "_WORTH_SHARING", 1)
    data = trial(2, missing=0.05).assign(x=lambda d: d.time)
    designs, candidate, _ = prepared(data, "y ~ arm + x + (x | id) + (x | rater)", residual=pattern)
    model = designs.model(candidate)
    splits = [split_at(model, model.effects[0].codes, [0])._replace(sparse=sparse) for sparse in (False, True)]
    assert any(bucket.copies > 1 for bucket in Plan(model, splits[0]).buckets)
    oracle = dense(data, "(x | id) + (x | rater)", pattern, weighted=False)
    compare_at(designs, candidate, data, some_theta(model, np.random.default_rng(0)), oracle, lambda _: splits)


@pytest.mark.parametrize("heterogeneous", [False, True])
@pytest.mark.parametrize("kind", STRUCTURES.values())
def test_structure_derivatives_numerically(kind, heterogeneous):
    structure = kind.covariance(
        Layout(
            list("abcd"),
            np.array([[0, 1, 3, 4]] if kind.needs_coordinates else [0, 1, 3, 4]),
            heterogeneous,
            gaps=Gaps(0.8, 1.0),
        )
    )
    rng, matrix = np.random.default_rng(3), whole(structure)
    theta = np.array([parameter.start + rng.uniform(0.05, 0.2) for parameter in structure.parameters])

    def numerical(function):
        return np.array([(function(theta + h) - function(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))])

    weights = rng.normal(size=len(matrix.rows))
    second = matrix.jet(theta, 2).hessian_of_sum(weights, len(theta))
    assert_allclose(matrix.jacobian(theta), numerical(matrix.values), atol=1e-8)
    assert_allclose(second, numerical(matrix.jacobian) @ weights, atol=1e-8)
    assert_allclose(structure.report(theta)[1].T, numerical(lambda t: structure.report(t)[0]), atol=1e-8)


@pytest.mark.parametrize(
    ("random", "pattern", "subject"),
    [
        ("(x | id)", {}, "id"),
        ("(x | id) + (x | rater)", {}, "site"),
        ("(1 | site/id) + (1 | site:f)", {"by": "arm"}, "rater"),
        ("(1 | rater) + (0 + x | site)", {"structure": "ar1", **REPEATED}, "id"),
        ("(x | gr(id, by = arm)) + (1 | gr(rater, by = arm))", {}, "id"),
        ("", {"structure": "unstructured", **REPEATED}, "rater"),
    ],
)
@pytest.mark.parametrize(
    "path", ["plain", "large subjects", "many pieces", "sparse factor", "sparse factor, large subjects"]
)
def test_residuals_influence_and_predictions(random, pattern, subject, path, monkeypatch):
    """The other paths are those of subjects too large for dense blocks, and of arrays too large for one piece."""
    if "sparse factor" in path:
        force_sparse_factor(monkeypatch)
    if "large subjects" in path:
        monkeypatch.setattr(subjects, "_DENSE", 0)
    if path == "many pieces":
        monkeypatch.setattr("lmmcli.arrays._CHUNK", 20)
    data, formula = trial(5, subjects=24), " + ".join(filter(None, ["y ~ arm + x", random]))
    keys = {"weights": "w", "residual": pattern}
    results, fit = (
        run(data, formula, {"residuals": {"subject": subject}, "random_effects": True}, **keys),
        fitted(data, formula, **keys),
    )
    oracle = dense(data, random, pattern).at(in_user_terms(fit.model, fit.fit.theta, fit.weight_unit, "nowhere")[0])
    (Gs, R), rows, close = oracle.parts(oracle.theta), results.table("residuals"), {"rtol": 1e-6, "atol": 1e-7}
    order = np.argsort(data.time.to_numpy(), kind="stable")
    whitened = np.linalg.solve(np.linalg.cholesky(R[np.ix_(order, order)]), (R @ oracle.a)[order])
    assert_allclose(rows.conditional, R @ oracle.a, **close)
    assert_allclose(rows.studentized, R @ oracle.a / np.sqrt(np.diag(R @ oracle.P @ R)), **close)
    assert_allclose(rows.normalized[order], whitened, **close)
    assert_allclose(rows.leverage, 1 - np.diag(R @ oracle.P), **close)
    assert_allclose(rows.cooks_d[:5], [oracle.cooks_d([i]) for i in range(5)], **close)
    x, V = oracle.y - oracle.X @ oracle.beta, oracle.V(oracle.theta)
    groups = [np.flatnonzero(data[subject] == level) for level in np.unique(data[subject])]
    assert_allclose(
        results.table("subjects").mahalanobis, [x[i] @ np.linalg.solve(V[np.ix_(i, i)], x[i]) for i in groups], **close
    )
    assert_allclose(results.table("subjects").cooks_d, [oracle.cooks_d(i) for i in groups], **close)
    expected = []
    for G, (Z, group, _) in zip(Gs, oracle.terms):
        for j in range(len(G)):
            for level in np.unique(group[Z.any(axis=1)]):
                c = Z @ G[j] * (group == level)
                expected.append((c @ oracle.a, G[j, j] - c @ oracle.S @ c, G[j, j] - c @ oracle.P @ c))
    found = results.table("random_effects")
    assert_allclose(
        np.column_stack([found.estimate, found.cond_sd**2, found.std_error**2]).astype(float),
        np.reshape(expected, (-1, 3)),
        **close,
    )
    assert_allclose(
        Projector(fit.fit).project(np.eye(len(data))[:3] / fit.model.root_weights) * fit.model.root_weights,
        oracle.P[:3] / fit.model.root_weights[:3, None] ** 2,
        **close,
    )


def test_wide_models_reach_the_same_optimum(monkeypatch):
    """Average-information steps, and an X that is rebuilt in pieces, against the path of small models."""
    data, formula = trial(6, subjects=40), "y ~ arm * f + x + (x | id) + (1 | rater) + (1 | site)"
    expected = run(data, formula, {"residuals": True})
    monkeypatch.setattr("lmmcli.engine.gaussian.likelihood.information._WIDE", 0)
    monkeypatch.setattr(fixed, "STORED", 0)
    monkeypatch.setattr("lmmcli.arrays._CHUNK", 100)
    found = run(data, formula, {"residuals": True})
    for table in ("anova", "variance", "residuals"):
        pd.testing.assert_frame_equal(found.table(table), expected.table(table), rtol=1e-3, atol=1e-4)


def test_simulated_data_have_the_covariance_of_the_model():
    """The response is linear in the normal draws, so one unit draw at a time gives an exact root of V."""

    class OneDraw:
        def __init__(self, position):
            self.before = position

        def standard_normal(self, shape):
            values = 1.0 * (np.arange(np.prod(shape)) == self.before)
            self.before -= len(values)
            return values.reshape(shape)

    data, random, pattern = trial(7), "(x | id) + (x | rater)", {"structure": "ar1", "heterogeneous": True, **REPEATED}
    designs, candidate, _ = prepared(data, f"y ~ arm + x + {random}", weights="w", residual=pattern)
    model = designs.model(candidate)
    theta = some_theta(model, np.random.default_rng(7))
    sampler = GaussianSampler(model, np.zeros(model.p), theta)
    root = np.array([sampler.draw(OneDraw(i)) for i in range(2 * len(data))])
    user, _ = in_user_terms(model, theta, designs.weight_unit, "nowhere")
    assert_allclose(root.T @ root, dense(data, random, pattern).V(user), atol=1e-10)


def test_shares_are_the_parts_of_the_mean_diagonal_of_v():
    """V is linear in these parameters, so each one's part is the oracle's V with all others at zero."""
    data, random, pattern = trial(8, 30), "(x | id) + (x | rater)", {"by": "f"}

    def variance(x):
        return run(data.assign(x=x), f"y ~ arm + x + {random}", weights="w", residual=pattern).table("variance")

    table = variance(data.x)
    parts = np.array([np.trace(dense(data, random, pattern).V(theta)) for theta in np.diag(table.estimate)])
    assert_allclose(table.share, parts / parts.sum(), atol=1e-10)
    assert_allclose(variance(data.x + 2000).share, variance(data.x - data.x.mean()).share, atol=1e-6)
