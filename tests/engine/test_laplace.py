"""The Laplace engine against the dense oracle, away from the optimum too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from lmmcli.engine.algebra import coupling, fronts
from lmmcli.engine.algebra.layout import measure_fill
from lmmcli.engine.laplace import plan
from lmmcli.engine.laplace.likelihood import Problem
from lmmcli.engine.laplace.objective import Laplace
from lmmcli.engine.laplace.parameters import JointSpace
from lmmcli.engine.laplace.starts import rough_fit, yardstick_of
from lmmcli.models.generalised import laplace_plan, observations

from family_oracle import keys_of, laplace, log_density, survey
from helpers import prepared, run

MODELS = [
    ("binomial", "logit", None),
    ("binomial", "probit", None),
    ("binomial", "cloglog", None),
    ("beta-binomial", "logit", None),
    ("beta-binomial", "cloglog", None),
    ("poisson", "log", None),
    ("poisson", "sqrt", None),
    ("poisson", "identity", None),
    ("poisson", "log", "inflated"),
    ("poisson", "log", "hurdle"),
    ("negative-binomial", "log", None),
    ("negative-binomial", "sqrt", "inflated"),
    ("negative-binomial", "log", "hurdle"),
    ("negative-binomial-linear", "log", None),
    ("negative-binomial-linear", "log", "hurdle"),
    ("gamma", "log", "hurdle"),
    ("gamma", "inverse", None),
    ("gamma", "identity", None),
    ("beta", "logit", "hurdle"),
    ("beta", "probit", None),
    ("student", "identity", None),
    ("ordinal", "logit", None),
    ("ordinal", "probit", None),
    ("ordinal", "cloglog", None),
]
RANDOM = [
    "(x | id) + (1 | rater)",
    "(1 | id) + (x | rater) + (1 | rater:f)",
    "(1 | id)",
    "(1 | gr(id, cov = A)) + (1 | rater)",
    "ar1(0 + factor(time) | id) + cs(0 + f | rater)",
    "(x || id) + (1 | gr(rater, by = arm))",
    "(x | gr(id, cov = A))",
]


@pytest.fixture
def pedigree(tmp_path):
    parents = [(0, 0)] * 4 + [(1 + i % 2, 3 + i % 3 % 2) for i in range(6)] + [(5, 6), (7, 10), (8, 9)]
    pd.DataFrame(parents, range(1, 14), ["sire", "dam"]).rename_axis("animal").to_csv(tmp_path / "p.csv")
    return {"relationships": {"A": {"pedigree": str(tmp_path / "p.csv")}}}


def use_factor(monkeypatch, factor):
    monkeypatch.setattr(fronts, "_WIDTH", 3)
    monkeypatch.setattr(coupling, "_TABLE_PAYS", 0 if factor == "pairs" else 1e9)
    if factor == "sparse":
        monkeypatch.setattr(
            plan, "_fill_if_cheaper", lambda model, split: measure_fill(model, split.outer, split.blocks)
        )


def some_point(data, formula, reml=False, points=1, **keys):
    """The objective at a point that is no optimum, and has no coincidences."""
    designs, candidate, y = prepared(data, formula, **keys)
    built, rows = laplace_plan(designs, candidate), observations(designs, candidate, y).with_predictors()
    theta = built.model.space.typical(0.2 * yardstick_of(rows))
    start = rough_fit(built, built.X, rows, theta)
    space = JointSpace(built.model, rows, 0 if reml else built.model.p, yardstick_of(rows))
    at = np.concatenate([theta, start.phi, [] if reml else start.beta])
    return Laplace.near(Problem(built, built.X, rows, space, reml, points), at, start.beta, start.eta)


def by_oracle(point, parameters, family, link, zeros):
    problem, space = point.problem, point.space
    rows, model = problem.data, problem.plan.model
    values = rows.values(parameters[space.phi])
    everyone = np.arange(model.n)[:, None]
    covariance = np.zeros((model.n, model.n))
    for effect, part in zip(model.effects, model.G_parts):
        covariance += effect.z.T @ part.matrix(parameters) @ effect.z * effect.linked(everyone)[:, :, 0]

    def density(eta):
        weights = 1 if rows.weights is None else rows.weights
        return weights * log_density(family, link, zeros, rows.y, rows.trials, eta, values)

    fixed = rows.offset + (np.zeros(model.n) if problem.reml else parameters[space.beta] @ problem.X)
    step = 4e-3 * np.sqrt(space.yardstick)
    return laplace(density, fixed, covariance, point.mode.eta, problem.X.T if problem.reml else None, step)


def assert_derivatives(point, value_at, seed):
    """Compares the gradient and the Hessian with five values along a random line."""
    sizes = np.minimum(1 / np.sqrt(point.metric.diagonal()), np.where(point.theta == 0, 1, np.abs(point.theta)))
    line = np.random.default_rng(seed).choice([-1, 1], len(sizes)) * sizes
    h = 0.02
    values = np.array([value_at(point.theta + k * h * line) for k in range(-2, 3)])
    assert_allclose(point.value, values[2], atol=2e-6)
    assert_allclose(point.gradient @ line, values @ [1, -8, 0, 8, -1] / (12 * h), atol=1e-4, rtol=1e-4)
    assert_allclose(line @ point.hessian @ line, values @ [-1, 16, -30, 16, -1] / (12 * h * h), atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("factor", ["dense", "sparse"])
@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS)), ids=str)
def test_value_gradient_and_hessian(seed, model, factor, monkeypatch, pedigree):
    family, link, zeros = model
    use_factor(monkeypatch, "pairs" if factor == "dense" and seed % 2 else factor)
    random = RANDOM[(seed + 3 * (factor == "sparse")) % len(RANDOM)]
    keys = keys_of(family, link=link) | (pedigree if "cov" in random else {}) | ({"weights": "w"} if seed % 3 else {})
    if zeros:
        keys["zeros"] = {"model": zeros, "formula": "~ x" if seed % 2 else "~ 1"}
    if seed % 2 and family not in ("binomial", "poisson", "ordinal"):
        keys["dispersion"] = "~ arm"
    formula = f"y ~ arm + x + offset(w / 20) + {random}"
    point = some_point(survey(seed, *model).eval("id = id + 1"), formula, reml=seed % 4 == (factor == "sparse"), **keys)
    assert_derivatives(point, lambda parameters: by_oracle(point, parameters, *model), seed)


@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS))[::3], ids=str)
def test_the_derivatives_of_quadrature(seed, model):
    family, link, zeros = model
    random = ["(1 | id)", "(x | id)", "(x + w || id)", "(x + w | id)"][seed % 4]
    keys = keys_of(family, link=link, **({"zeros": zeros} if zeros else {}))
    point = some_point(survey(seed, *model), f"y ~ arm + x + {random}", points=4, **keys)
    assert_derivatives(point, lambda parameters: point.at(parameters).value, seed)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[8], MODELS[20], MODELS[21]], ids=str)
def test_quadrature_gives_the_integral(model):
    family, link, zeros = model
    keys = keys_of(family, **({"zeros": zeros} if zeros else {}))
    data = survey(1, *model)
    point = some_point(data, "y ~ x + (1 | id)", points=41, **keys)
    rows, sd = point.problem.data, np.sqrt(point.theta[0])
    u = np.linspace(-9 * sd, 9 * sd, 801)[:, None]
    eta = point.mode.beta @ point.problem.X + u
    l = log_density(family, link, zeros, rows.y, rows.trials, eta, rows.values(point.theta[point.space.phi]))
    integrands = np.exp(l.reshape(len(u), 12, 5).sum(axis=2)) * stats.norm.pdf(u, scale=sd)
    assert_allclose(point.value, -2 * np.log(integrate.trapezoid(integrands, u, axis=0)).sum(), atol=1e-6)


@pytest.mark.parametrize("factor", ["dense", "sparse"])
@pytest.mark.parametrize("points", [1, 5])
def test_the_slope_at_a_variance_of_zero(factor, points, monkeypatch):
    use_factor(monkeypatch, factor)
    random = "(x || id)" if points > 1 else "(1 | id) + (1 | rater)"
    point = some_point(survey(2, "poisson"), f"y ~ x + {random}", points=points, family="poisson")
    for i in range(2):
        step = np.eye(len(point.theta))[i]
        at_zero = point.at(point.theta * (1 - step))
        values = [at_zero.at(at_zero.theta + k * 1e-6 * step).value for k in range(3)]
        assert_allclose(at_zero.gradient[i], np.dot(values, [-1.5, 2, -0.5]) / 1e-6, rtol=1e-4)


def test_both_factors_give_the_same_tables(monkeypatch, pedigree):
    analyses = {"random_effects": True, "predict": {"random": True, "at": {"id": [1, 5], "rater": 1}}}
    arguments = (
        survey(3, "poisson", sd=1).eval("id = id + 1"),
        "y ~ arm + x + (1 | gr(id, cov = A)) + (1 | rater) + (1 | id:time)",
        analyses,
    )
    dense = run(*arguments, family="poisson", **pedigree)
    use_factor(monkeypatch, "sparse")
    sparse = run(*arguments, family="poisson", **pedigree)
    for name in ("coefficients", "variance", "random_effects", "predictions"):
        pd.testing.assert_frame_equal(dense.table(name), sparse.table(name), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "link", "unit"), [("student", "identity", 1e7), ("gamma", "inverse", 1e-5), ("gamma", "log", 1e9)]
)
def test_no_test_depends_on_a_unit_or_an_origin(family, link, unit):
    data = survey(4, family, link)
    other = data.assign(y=data.y * unit, x=2000 + 1e4 * data.x)
    one, two = (run(rows, "y ~ arm + x + (x | id)", family=family, link=link) for rows in (data, other))
    assert_allclose(one.table("anova").f, two.table("anova").f, rtol=1e-4)
    assert one.table("fit").singular[0] == two.table("fit").singular[0]


def test_huge_counts_are_a_gaussian_model_of_their_logs():
    """Each group's rate is then known, so its log is a normal value about its arm's mean."""
    rng = np.random.default_rng(5)
    data = survey(5, "poisson").assign(level=lambda rows: 17 + rng.normal(size=12)[rows.id])
    data["y"] = rng.poisson(np.exp(data.level))
    means = np.log(data.groupby(["id", "arm"]).y.mean()).reset_index()
    expected = run(means, "y ~ arm", method="ml").table("coefficients")
    found = run(data, "y ~ arm + (1 | id)", family="poisson").table("coefficients")
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], rtol=1e-5)
