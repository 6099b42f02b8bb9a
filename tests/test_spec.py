"""How the values of a spec are read, and the keys that have no effect."""

from pathlib import Path

import pytest

from helpers import DATA, codes, messages, run

FORMULA = "effort ~ Type + (1 | Subject)"
STOOLS = f"data: {DATA / 'ergostool.csv'}\nformula: {FORMULA}\n"


@pytest.mark.parametrize(
    ("keys", "step", "ignored"),
    [
        ({"information": "expected"}, False, ["`information` has no effect under `ddf: satterthwaite`"]),
        ({"information": "observed", "ddf": "residual"}, False, ["`ddf: residual`"]),
        ({"information": "expected", "ddf": "kenward-roger-linear"}, False, []),
        ({"information": "auto"}, False, []),
        ({}, {"criterion": "aic", "alpha_fixed": 0.05}, ["`step.alpha_fixed` has no effect under `criterion: aic`"]),
        ({}, {"criterion": "bic", "alpha_fixed": 0.2, "alpha_random": 0.2}, ["alpha_random", "alpha_fixed"]),
        ({}, {"reduce_random": False, "alpha_random": 0.2, "alpha_fixed": 0.2}, ["`reduce_random: false`"]),
        ({}, {"criterion": "aic"}, []),
        ({}, {"reduce_random": False}, []),
        ({}, {"alpha_fixed": 0.2}, []),
    ],
)
def test_a_key_without_effect_gets_a_warning(keys, step, ignored):
    results = run("ergostool", FORMULA, {"step": step}, **keys)
    assert codes(results) == ["option_ignored"] * len(ignored)
    assert all(words in messages(results) for words in ignored)


def test_a_simulation_reads_information_under_any_ddf():
    assert not codes(run("ergostool", FORMULA, {"simulate": {"term": "Type", "runs": 2}}, information="observed"))


def test_check_names_a_key_without_effect(cli):
    Path("spec.yaml").write_text(STOOLS + "information: expected")
    status, _, err = cli("check", "spec.yaml")
    assert status == 0 and "`information` has no effect" in err
