"""Seeded random combinations of every covariance structure, against the dense oracle."""

import os
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from structure_oracle import KERNELS, Structured, Term, additive_relationships
from test_engine import every_split, tolerance_of_differences

from lmmcli.engine import Plan
from lmmcli.engine.gaussian.after.simulate import GaussianSampler
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.likelihood.sensitivity import Sensitivity
from lmmcli.engine.search.feasible import feasible
from lmmcli.models.parameters import in_user_terms

from helpers import prepared, run

COMBINATIONS = int(os.environ.get("COMBINATIONS", 40))
CLOSE = {"rtol": 1e-6, "atol": 1e-6}
STEP = 1e-6
PARENTS = [[], [], [], [0, 1], [0, 2], [3, 4], [3], [5, 3], [5, 5], [7, 6], [9, 2]]  # 0, 1 and 10 have no rows
LEVELS = [f"a{i + 10}" for i in range(len(PARENTS))]
MARKERS = np.random.default_rng(0).normal(size=(len(LEVELS), 6))
RELATED = {"A": additive_relationships(PARENTS), "K": MARKERS @ MARKERS.T / 6}  # K is singular
IN_TIME = [
    {"structure": "cs"},
    {"structure": "ar1"},
    {"structure": "ar-time"},
    {"structure": "toeplitz"},
    {"structure": "toeplitz", "bands": 3},
    {"structure": "banded", "bands": 2},
    {"structure": "unstructured"},
    {"structure": "unstructured", "bands": 2},
    {"structure": "antedependence"},
    *({"structure": "arma", "order": order} for order in ([1, 1], [2, 1], [0, 2], [3, 0])),
]
FACTORS = [{"structure": "factor-analytic", "rank": rank} for rank in (1, 2)]
FUNCTIONS = [{"power": "x"}, {"exponential": "x"}, {"levels": "period"}, {"levels": "f"}]
SHAPES = [
    *((name, {"homogeneous": hom}) for name in ("cs", "ar1", "toep", "diag") for hom in (False, True)),
    ("us", {}),
    ("rr", {"rank": 1}),
    ("rr", {"rank": 2}),
    ("fa", {"rank": 1}),
]


def periods(rng):
    """Eight animals, each at four times in two periods, with gaps, in any order and crossed with raters."""
    animal, period, time = np.indices((8, 2, 4)).reshape(3, -1)
    n = len(animal)
    data = pd.DataFrame({"id": np.array(LEVELS)[animal + 2], "period": np.array(["p1", "p2"])[period]})
    data = data.assign(arm=np.array(["A", "B"])[animal % 2], time=np.array([0, 1, 2.5, 3.2])[time])
    data = data.assign(rater=rng.permutation(n) % 5, f=np.array(["f1", "f2", "f3"])[rng.permutation(n) % 3])
    data = data.assign(x=rng.uniform(0.5, 3, n), w=rng.uniform(0.5, 3, n))
    data = data.assign(east=rng.uniform(0, 30, n), north=rng.uniform(0, 30, n))
    effects = rng.normal(size=(8, 3))[animal, data.f.str[1].astype(int) - 1] + rng.normal(size=8)[animal]
    series = rng.normal(size=(16, 4)).cumsum(axis=1).ravel()
    data["y"] = data.x + effects + rng.normal(size=5)[data.rater] + series + data.x * rng.normal(size=n) / 2
    return data[(rng.random(n) > 0.25) | (animal < 2)].sample(frac=1, random_state=1).reset_index(drop=True)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def some_structure(rng, has_variances):
    if rng.random() < 0.3:
        return {"structure": pick(rng, list(KERNELS)), "coordinates": ["east", "north"]}
    if not has_variances:
        return pick(rng, IN_TIME) | {"time": "time"}
    return pick(rng, IN_TIME + FACTORS) | {"time": "time", "heterogeneous": pick(rng, [False, True])}


def some_extras(rng):
    extras = {"nugget": True} if rng.random() < 0.3 else {}
    return extras | ({"variance": pick(rng, FUNCTIONS)} if rng.random() < 0.4 else {})


def some_component(rng):
    extras = some_extras(rng)
    if rng.random() < 0.3:
        across = {"structure": pick(rng, ["unstructured", "cs", "ar1"]), "time": "period"}
        orders = [[across, some_structure(rng, False)], [some_structure(rng, True), across]]
        return {"subject": "id", "product": pick(rng, orders), **extras}
    subject = pick(rng, ["id", "rater"]) if "nugget" in extras else ["id", "period"]  # a nugget allows repeats
    return {"subject": subject, **some_structure(rng, True), **extras}


def some_residual(rng):
    kind = pick(rng, ["component", "component", "component", "sum", "sum", "independent"])
    if kind == "independent":
        return pick(rng, [{}, {"variance": pick(rng, FUNCTIONS)}])
    if kind == "sum":
        others = [some_component(rng), {"structure": "cs", "subject": "id"}, {"variance": {"power": "x"}}]
        return {"sum": [some_component(rng), pick(rng, others)], **some_extras(rng)}
    return some_component(rng) | ({"by": "arm"} if rng.random() < 0.25 else {})


def random_term(data, group, shape="us", options=None, effects="1", related=None, by=None):
    """Its code, and a Term for each stratum."""
    options = options or {}
    columns = {"1": [data.x**0], "x": [data.x**0, data.x], "0 + f": [data.f == f"f{i}" for i in (1, 2, 3)]}
    Z = np.array(columns[effects], float).T
    if related:
        codes, K = data[group].map(LEVELS.index).to_numpy(), RELATED[related]
    else:
        codes, levels = pd.factorize(data[group], sort=True)
        K = np.eye(len(levels))
    strata = [(data[by] == level).to_numpy()[:, None] for level in sorted(set(data[by]))] if by else [1]
    arguments = "".join(f", {key} = {value}" for key, value in (("cov", related), ("by", by)) if value)
    grouping = f"gr({group}{arguments})" if arguments else group
    option = ""
    if "rank" in options:
        option = f", d = {options['rank']}"
    if "homogeneous" in options:
        option = f", hom = {str(options['homogeneous']).upper()}"
    return f"{shape}({effects} | {grouping}{option})", [Term(Z * rows, codes, K, shape, **options) for rows in strata]


def some_terms(rng, data):
    terms = []
    for group, relationships in (("id", [None, None, "A", "K"]), ("rater", [None])):
        if rng.random() < 0.7:
            shape, options, effects = pick(
                rng, [("us", {}, "1"), ("us", {}, "x")] * 2 + [(*s, "0 + f") for s in SHAPES]
            )
            by = pick(rng, [None, None, None, "arm"])
            terms.append(random_term(data, group, shape, options, effects, pick(rng, relationships), by))
    return terms


class Case(NamedTuple):
    formula: str
    keys: dict
    oracle: Structured


def case_of(data, terms, residual, relationships, has_fixed=True, reml=True):
    X = np.column_stack([np.ones(len(data)), data.x]) if has_fixed else np.zeros((len(data), 0))
    formula = " + ".join(["y ~ x" if has_fixed else "y ~ 0", *(code for code, _ in terms)])
    used = {name: file for name, file in relationships.items() if f"cov = {name}" in formula}
    oracle = Structured(data, X, [term for _, strata in terms for term in strata], residual, data.w, reml)
    return Case(formula, {"residual": residual, "weights": "w", "relationships": used}, oracle)


def reported(model, theta, weight_unit):
    """The `variance` table's estimates at this theta, and their Jacobian."""
    values, jacobian = in_user_terms(model, theta, weight_unit)
    for i, parameter in enumerate(model.space.parameters):
        if parameter.lag:
            jacobian[i] *= values[i] ** (1 / parameter.lag - 1) / parameter.lag
            values[i] **= 1 / parameter.lag
    return values, jacobian


class OneDraw:
    """A generator whose draws are all zero but one. The response is linear in them, so they give a root of V."""

    def __init__(self, position):
        self.before = position

    def standard_normal(self, shape):
        values = 1.0 * (np.arange(np.prod(shape)) == self.before)
        self.before -= len(values)
        return values.reshape(shape)


@pytest.mark.parametrize("seed", range(COMBINATIONS))
def test_likelihood_derivatives_and_kenward_roger_terms(seed, relationships):
    rng = np.random.default_rng(seed)
    data = periods(rng)
    case = case_of(
        data, some_terms(rng, data), some_residual(rng), relationships, has_fixed=seed % 10 > 0, reml=seed % 4 > 0
    )
    compare_derivatives(rng, data, case, every_split, with_draws=seed % 4 == 0)


def compare_derivatives(rng, data, case, splits, with_draws):
    """Second derivatives are compared along one random direction v, which is enough to expose any wrong entry."""
    formula, keys, oracle = case
    designs, candidate, y = prepared(data, formula, **keys)
    model, design = designs.model(candidate), designs.fixed(candidate.formula.fixed)
    theta = feasible(model.space, model.space.typical(2.0, pick(rng, [1, -1])) * rng.uniform(0.8, 1, model.size))
    v = rng.normal(size=model.size)

    def slopes_of_V(theta):
        values, jacobian = reported(model, theta, designs.weight_unit)
        return np.tensordot(jacobian.T, oracle.first(values), 1)

    oracle.at(reported(model, theta, designs.weight_unit)[0])
    above, below = slopes_of_V(theta + STEP * v), slopes_of_V(theta - STEP * v)
    dV, ddV_v = (above + below) / 2, (above - below) / (2 * STEP)
    T = oracle.P if oracle.reml else oracle.S
    slope, U, F = T - np.outer(oracle.a, oracle.a), dV @ oracle.a, oracle.F
    expected, average = np.einsum("rij,sji->rs", T @ dV, T @ dV), U @ oracle.P @ U.T
    VF = np.tensordot(v, dV, 1) @ F
    B = design.coefficients
    is_related = any(effect.kinship for effect in model.effects)
    for split in splits(model):
        if is_related and split.sparse and not split.fill:  # Z B is dense
            continue
        plan = Plan(model, split)
        point = Derivatives(plan, plan.load(y), theta, oracle.reml)
        assert_allclose(point.value + 2 * design.log_volume * oracle.reml, oracle.value, rtol=1e-10)
        assert_allclose(B @ point.beta, oracle.beta, **CLOSE)
        assert_allclose(point.gradient, np.tensordot(dV, slope), **CLOSE)
        differenced = tolerance_of_differences(split, expected)
        assert_allclose(point.expected, expected, **CLOSE | differenced)
        assert_allclose(point.average, average, **CLOSE)
        hessian_v = (2 * average - expected) @ v + np.tensordot(ddV_v, slope)
        assert_allclose(point.hessian @ v, hessian_v, **{"rtol": 1e-5, "atol": 1e-5} | differenced)
        sensitivity = Sensitivity(point)
        assert_allclose(B @ sensitivity.J @ B.T, F.T @ dV @ F, **CLOSE)
        linear = VF.T @ oracle.P @ VF
        assert_allclose(B @ sensitivity.kenward_roger(np.outer(v, v), False) @ B.T, linear, **CLOSE)
        if model.space.has_curvature and all(s.linear or s.curvature == "defined" for s, _ in model.space.parts):
            full = linear - F.T @ np.tensordot(v, ddV_v, 1) @ F / 4
            assert_allclose(B @ sensitivity.kenward_roger(np.outer(v, v), True) @ B.T, full, **CLOSE)
    if with_draws:
        sampler = GaussianSampler(model, np.zeros(model.p), theta)
        root = np.array([sampler.draw(OneDraw(i)) for i in range(3 * len(data))])
        assert_allclose(root.T @ root, oracle.V(oracle.theta), atol=1e-8)


AR1 = {"structure": "ar1", "subject": ["id", "period"], "time": "time"}
UN_BY_AR = [{"structure": "unstructured", "time": "period"}, {"structure": "ar-time", "time": "time"}]
FIELD = {"structure": "exponential", "coordinates": ["east", "north"], "nugget": True}
FITTED = [
    ([("id", "us", {}, "1", "A"), ("rater",)], AR1 | {"variance": {"power": "x"}}),
    ([("id", "cs", {"homogeneous": True}, "0 + f", "K")], {"subject": "id", "product": UN_BY_AR}),
    ([("id", "rr", {"rank": 1}, "0 + f", "A"), ("rater",)], {"variance": {"levels": "period"}}),
    ([("id", "us", {}, "x", "A", "arm")], AR1 | {"structure": "antedependence"}),
    ([("id", "fa", {"rank": 1}, "0 + f")], FIELD),
    ([("rater",)], {"sum": [AR1 | {"variance": {"exponential": "x"}}, {"structure": "cs", "subject": "id"}]}),
    ([("id", "ar1", {"homogeneous": False}, "0 + f")], AR1 | {"structure": "factor-analytic"}),
]


@pytest.mark.parametrize(("terms", "residual"), FITTED)
def test_the_tables_of_a_fit_follow_from_its_variance_table(terms, residual, relationships):
    data = periods(np.random.default_rng(3))
    compare_tables(data, case_of(data, [random_term(data, *term) for term in terms], residual, relationships))


def compare_tables(data, case):
    formula, keys, oracle = case
    results = run(data, formula, {"residuals": {"subject": "id"}, "random_effects": True}, **keys)
    variance = results.table("variance")
    oracle.at(variance.estimate.fillna(0.5).to_numpy(float))  # what is empty has no effect
    (Gs, R), V = oracle.parts(oracle.theta), oracle.V(oracle.theta)
    assert_allclose(results.table("fit").minus2loglik, oracle.value, rtol=1e-9)

    shares = variance.groupby(variance.group == "Residual").share.sum()
    assert_allclose(shares, np.array([np.trace(V - R), np.trace(R)]) / np.trace(V), **CLOSE)

    rows = results.table("residuals")
    assert_allclose(rows.conditional, R @ oracle.a, **CLOSE)
    assert_allclose(rows.studentized, R @ oracle.a / np.sqrt(np.diag(R @ oracle.P @ R)), **CLOSE)
    assert_allclose(rows.normalized @ rows.normalized, oracle.a @ R @ oracle.a, **CLOSE)
    assert_allclose(rows.leverage, 1 - np.diag(R @ oracle.P), **CLOSE)
    assert_allclose(rows.cooks_d[:3], [oracle.cooks_d([i]) for i in range(3)], **CLOSE)
    x = oracle.y - oracle.X @ oracle.beta
    groups = [np.flatnonzero(data.id == level) for level in np.unique(data.id)]
    subjects = results.table("subjects")
    assert_allclose(subjects.mahalanobis, [x[i] @ np.linalg.solve(V[np.ix_(i, i)], x[i]) for i in groups], **CLOSE)
    assert_allclose(subjects.cooks_d, [oracle.cooks_d(i) for i in groups], **CLOSE)

    expected = []
    for G, term in zip(Gs, oracle.terms):
        is_pedigree = term.K is RELATED["A"]  # whose file has the youngest first
        for j in range(len(G)):
            for level in reversed(range(len(term.K))) if is_pedigree else range(len(term.K)):
                c = term.Z @ G[j] * term.K[term.group, level]
                prior = G[j, j] * term.K[level, level]
                expected.append((c @ oracle.a, prior - c @ oracle.S @ c, prior - c @ oracle.P @ c))
    found = results.table("random_effects")
    assert_allclose(np.column_stack([found.estimate, found.cond_sd**2, found.std_error**2]), expected, **CLOSE)
    return results
