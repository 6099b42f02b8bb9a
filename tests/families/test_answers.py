"""Each family, link, approximation and scale against R. from_r/families.yaml names the source of each."""

import pytest

from answers import hold_against, known_answers
from helpers import DATA, ROOT

ANSWERS = known_answers("families")


@pytest.mark.parametrize("name", ANSWERS)
def test_a_generalised_model_gives_the_known_answer(name, monkeypatch):
    monkeypatch.chdir(DATA)
    hold_against(ANSWERS[name])


def test_the_report_of_counts_draws_their_quantile_residuals(cli, tmp_path):
    assert cli("run", ROOT / "specs" / "counts.yaml", "--set", "output.plots=svg", "--out", "out").status == 0
    assert {"quantile_qq", "quantile_fitted"} <= {path.stem for path in (tmp_path / "out").rglob("*.svg")}
