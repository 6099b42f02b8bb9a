"""peer.py PACKAGE FILE: the bare fit of `crossed` by mixedlm, or of `million` by mixedlm-rs. Prints its -2l."""

import sys

import pandas as pd

data = pd.read_csv(sys.argv[2])
if sys.argv[1] == "mixedlm":
    import mixedlm

    print(mixedlm.lmer("y ~ service + (1 | s) + (1 | d) + (1 | dept)", data).deviance)
else:
    import mixedlm_rs

    print(-2 * mixedlm_rs.mixedlm("y ~ arm * time + x", data, groups="id", re_formula="~time").fit().llf)
