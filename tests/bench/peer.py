"""peer.py PACKAGE FILE SPEC SECONDS: the bare fit of a job by another package. Prints its -2l, or nan."""

import json
import signal
import sys

import numpy as np
import pandas as pd


def by_mixedlm(data, spec):
    import mixedlm

    if factor := spec.get("factors"):
        data[factor] = data[factor].astype(str)
    return mixedlm.lmer(spec["formula"], data).deviance


def by_mixedlm_rs(data, spec):
    """For `million` alone, since its formulas have no random terms."""
    import mixedlm_rs

    return -2 * mixedlm_rs.mixedlm("y ~ arm * time + x", data, groups="id", re_formula="~time").fit().llf


def by_gpboost(data, spec):
    """For `binary` alone, with standard errors. Its likelihood is a stochastic estimate."""
    import gpboost

    X = np.column_stack([np.ones(len(data)), data.arm == "B", data.x])
    model = gpboost.GPModel(group_data=data[["person", "item"]], likelihood="bernoulli_logit")
    model.fit(y=data.y, X=X)
    model.get_coef(std_err=True)
    return np.nan


def by_flash_mm(data, spec):
    """For `cells` alone. It takes matrices, and tests each coefficient. Its likelihood has another constant."""
    from flash_mm import lmmfit, lmmtest

    cell = pd.get_dummies(data.cell, dtype=float).to_numpy(copy=True)
    cell[:, 0] = 1
    X = np.hstack([cell, cell * (data.trt == "B").to_numpy()[:, None]])
    Z = pd.get_dummies(data["sample"], dtype=float).to_numpy()
    lmmtest(lmmfit(data.filter(regex="^g").to_numpy().T, X, Z, d=Z.shape[1]))
    return np.nan


if __name__ == "__main__":
    package, file, spec, seconds = sys.argv[1:]
    signal.alarm(int(seconds))
    fit = {"mixedlm": by_mixedlm, "mixedlm-rs": by_mixedlm_rs, "flash-mm": by_flash_mm, "gpboost": by_gpboost}[package]
    print(fit(pd.read_csv(file), json.loads(spec)))
