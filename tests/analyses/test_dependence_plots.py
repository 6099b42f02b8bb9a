"""The autocorrelation plot, the variogram and the map, against the dense oracle and the table of residuals."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from structure_oracle import Structured, Term

from lmmcli.batch.job import PlotRequest
from lmmcli.batch.run import run_study
from lmmcli.parallel.workers import Workers
from lmmcli.report.figures import draw
from lmmcli.spec.load import Source
from lmmcli.study.study import Study

from helpers import read, trial

NAMES = {"residual_autocorrelation", "variogram", "residual_map"}
ROWS_BY_COLUMNS = {"product": [{"structure": "ar1", "time": "col"}, {"structure": "ar1", "time": "row"}]}
MARKERS_BY_WEEKS = [{"structure": "unstructured", "time": "marker"}, {"structure": "ar1", "time": "week"}]


def with_plots(data, formula, residual):
    analyses = {"residuals": True, "lsmeans": False, "diagnostics": False}
    spec = Source({"formula": formula, "residual": residual, "analyses": analyses}).spec
    results = run_study(Study(spec, Path(), data), Workers(), PlotRequest(None, 1))
    assert "plot_failed" not in list(results.table("warnings").code)
    return results, {(plot.name, plot.term): plot for plot in results.results[0].plots if plot.name in NAMES}


@pytest.mark.parametrize("structure", ["independent", "ar1"])
def test_autocorrelations_and_what_the_model_expects_of_them(structure):
    data = trial(3, subjects=30)
    residual = {"structure": structure, "subject": "id", "time": "time"}
    results, plots = with_plots(data, "y ~ x + (1 | id)", residual)
    ones = np.ones((len(data), 1))
    oracle = Structured(data, np.column_stack([ones, data.x]), [Term(ones, data.id, np.eye(30))], residual)
    _, R = oracle.at(results.table("variance").estimate.to_numpy()).parts(oracle.theta)
    covariances = R @ oracle.P @ R
    sd = np.sqrt(covariances.diagonal())
    studentized = R @ oracle.a / sd
    levels = np.unique(data.time, return_inverse=True)[1]
    lags = (levels[:, None] - levels) * (data.id.to_numpy()[:, None] == data.id.to_numpy())
    *_, line, points = plots["residual_autocorrelation", "time"].panels[0].series
    assert_allclose(points.y, [np.outer(studentized, studentized)[lags == lag].mean() for lag in (1, 2, 3)])
    assert_allclose(line.y, [(covariances / np.outer(sd, sd))[lags == lag].mean() for lag in (1, 2, 3)])


def test_the_variogram_and_the_map_of_a_field():
    data = read("gilmour_slatehall")
    results, plots = with_plots(data, "yield ~ gen", ROWS_BY_COLUMNS)
    residuals = results.table("residuals").studentized.to_numpy()
    places = data[["col", "row"]].to_numpy()
    neighbours = np.linalg.norm(places[:, None] - places, axis=2) == 1
    _, points = plots["variogram", None].panels[0].series
    assert points.x[0] == 1
    assert_allclose(points.y[0], ((residuals[:, None] - residuals) ** 2 / 2)[neighbours].mean())
    _, points = plots["residual_autocorrelation", "row"].panels[0].series
    in_one_column = places[:, None, 0] == places[:, 0]
    assert_allclose(points.y[0], np.outer(residuals, residuals)[neighbours & in_one_column].mean())
    (shades,) = plots["residual_map", None].panels[0].series
    order = np.lexsort((data.row, data.col))
    assert_allclose(np.column_stack([shades.x, shades.y, shades.shade]), np.column_stack([places, residuals])[order])
    assert all(draw.render(plot, "png").startswith(b"\x89PNG") for plot in plots.values())


@pytest.mark.parametrize(
    ("data", "residual", "expected"),
    [
        ("quadrats", {}, []),
        ("quadrats", {"subject": "site", "coordinates": ["east", "north"]}, ["variogram", "residual_map"]),
        ("quadrats", {"structure": "ar-time", "subject": "site", "time": "east", "nugget": True}, ["variogram"]),
        ("two_ways", {"subject": "id", "product": MARKERS_BY_WEEKS}, ["residual_autocorrelation"]),
    ],
)
def test_each_pattern_gets_the_plots_that_suit_it(data, residual, expected):
    _, plots = with_plots(read(data), "y ~ 1", residual)
    assert [name for name, _ in plots] == expected
