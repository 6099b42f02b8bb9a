"""The benchmark jobs: each one's spec, data and target."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Workload(NamedTuple):
    data: str
    spec: dict
    target: float | None = None  # times faster than R; the R side is the function of this name in peer.R
    megabytes: float = np.inf


def spec(formula, analyses=None, **keys):
    return {"formula": formula, "analyses": {"lsmeans": False, "diagnostics": False} | (analyses or {}), **keys}


PANEL = "TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture)"
REPEATS = "(1 | Repeat) + (1 | Repeat:Picture) + (1 | Repeat:TVset) + (1 | Repeat:TVset:Picture)"
CROSSED = spec("y ~ service + (1 | s) + (1 | d) + (1 | dept)", factors="service")
GROWTH = spec("y ~ arm * time + x + (time | id)")
MMRM = spec(
    "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT",
    residual={"structure": "unstructured", "subject": "USUBJID", "time": "AVISIT"},
    ddf="kenward-roger",
)
FEATURES = spec("~ arm * visit + (1 | id)", responses="f*")
NESTED = spec("y ~ x + (1 | top/middle/bottom)")
VARIETIES = spec("y ~ variety + (1 | block)", ddf="kenward-roger")
DEFAULTS = {"analyses": {}}

WORKLOADS = {
    "one_model": Workload(
        "tvbo", spec(f"Sharpnessofmovement ~ {PANEL}", {"lsmeans": True}, factors="Picture"), 2.5, 150
    ),
    "step_all": Workload(
        "tvbo",
        spec(
            f"~ {PANEL} + (1 | Assessor:Picture:TVset) + {REPEATS}",
            {"step": True},
            factors="Picture",
            responses="Coloursaturation..Elasticeffect",
        ),
        15,
        200,
    ),
    "kenward_roger": Workload(
        "carrots_5k",
        spec("Preference ~ sens1 + sens2 + (1 + sens1 + sens2 | Consumer) + (1 | Product)", ddf="kenward-roger"),
        200,
        150,
    ),
    "crossed": Workload("insteval", CROSSED, 6, 350),
    "million": Workload("million", GROWTH, 25, 600),
    "mmrm": Workload("bcva", MMRM, 20, 300),
    "features": Workload("features", FEATURES, 15, 300),
    "bootstrap": Workload(
        "sleepstudy", spec("Reaction ~ Days + (Days | Subject)", {"confint": {"method": "bootstrap", "runs": 1000}}), 10
    ),
    "crossed_slopes": Workload("slopes", spec("y ~ x + (x | subject) + (x | item)"), 1),
    "wide": Workload("wide", spec("y ~ x + variety + (1 | block)"), 1),
    "nested": Workload("nested", NESTED, 1),
}

PYTHON_PEERS = {"mixedlm": WORKLOADS["crossed"], "mixedlm-rs": WORKLOADS["million"]}

# name: (a job, the job that it is measured against, the largest ratio allowed)
RATIOS = {
    "crossed_kr": (Workload("insteval", CROSSED | {"ddf": "kenward-roger"}), WORKLOADS["crossed"], 1.5),
    "million_kr": (Workload("million", GROWTH | {"ddf": "kenward-roger"}), WORKLOADS["million"], 1.5),
    "crossed_defaults": (Workload("insteval", CROSSED | DEFAULTS), WORKLOADS["crossed"], 3),
    "million_defaults": (Workload("million", GROWTH | DEFAULTS), WORKLOADS["million"], 3),
    "rows_x10": (WORKLOADS["million"], Workload("million_tenth", GROWTH), 10),
    "subjects_x10": (Workload("bcva_x10", MMRM), WORKLOADS["mmrm"], 10),
    "nested_x10": (WORKLOADS["nested"], Workload("nested_tenth", NESTED), 10),
    "responses_x10": (Workload("features_x10", FEATURES), WORKLOADS["features"], 12),
    "tukey": (
        Workload(
            "varieties", VARIETIES | {"analyses": {"lsmeans": {"letters": "tukey"}, "differences": {"term": "variety"}}}
        ),
        Workload("varieties", VARIETIES | DEFAULTS),
        4,
    ),
    "dunnett": (
        Workload("treatments", VARIETIES | {"analyses": {"differences": {"term": "variety", "control": "v0"}}}),
        Workload("treatments", VARIETIES | DEFAULTS),
        4,
    ),
}


# Timed alone, to show where the cost stops being linear.
LARGE = {
    "crossed_4000": Workload("crossed_4000", spec("y ~ x + (1 | a) + (1 | b)")),
    "crossed_8000": Workload("crossed_8000", spec("y ~ x + (1 | a) + (1 | b)")),
    "fixed_2000": Workload("fixed_2000", spec("y ~ x + variety + (1 | block)")),
    "times_30": Workload(
        "times_30", spec("y ~ x", residual={"structure": "unstructured", "subject": "id", "time": "time"})
    ),
}


def growth(rng, subjects):
    subject, time = np.divmod(np.arange(12 * subjects), 12)
    data = pd.DataFrame({"id": subject, "time": time + rng.uniform(-0.3, 0.3, len(time)).round(2)})
    data = data.assign(arm=np.array(list("ABC"))[subject % 3], x=rng.normal(size=len(time)))
    lines = rng.normal([10, 0.5], [2, 0.3], (subjects, 2))[subject]
    data["y"] = (
        lines[:, 0] + (lines[:, 1] + 0.02 * (data.arm == "B")) * data.time + 0.3 * data.x + rng.normal(size=len(time))
    )
    return data.sample(10 * subjects, random_state=1).sort_index()


def features(rng, count):
    subject, visit = np.divmod(np.arange(120), 4)
    y = (rng.normal(size=(30, count)) * rng.uniform(0, 1.5, count))[subject] + rng.normal(size=(120, count))
    design = pd.DataFrame({"visit": [f"V{v}" for v in visit], "id": subject, "arm": np.array(["A", "B"])[subject % 2]})
    return design.join(pd.DataFrame(np.where(rng.random(y.shape) < 0.01, np.nan, y)).add_prefix("f"))


def with_response(rng, data, intercepts, slopes=()):
    data["x"], data["y"] = rng.normal(size=(2, len(data)))
    for name, weight in [*((name, 1) for name in intercepts), *((name, 0.5 * data.x) for name in slopes)]:
        data["y"] += weight * rng.normal(size=len(data))[pd.factorize(data[name])[0]]
    return data


def nested(rng, tops):
    parents = [np.arange(tops)]
    for counts in (
        lambda n: np.ceil(rng.lognormal(1, 1, n)),
        lambda n: rng.integers(1, 6, n),
        lambda n: rng.integers(1, 6, n),
    ):
        own = np.repeat(np.arange(len(parents[-1])), counts(len(parents[-1])).astype(int))
        parents = [*(codes[own] for codes in parents), np.arange(len(own))]
    return with_response(
        rng, pd.DataFrame(dict(zip(["top", "middle", "bottom"], parents))), ["top", "middle", "bottom"]
    )


def varieties(rng, count, replicates, size):
    """Incomplete blocks of `size` plots, with a tenth of the plots lost."""
    order = np.concatenate([rng.permutation(count) for _ in range(replicates)])
    data = pd.DataFrame({"variety": [f"v{v}" for v in order], "block": np.arange(len(order)) // size})
    return with_response(rng, data, ["variety", "block"]).sample(frac=0.9, random_state=1)


def slopes(rng):
    return with_response(
        rng,
        pd.DataFrame(dict(zip(["subject", "item"], np.divmod(np.arange(20_000), 100)))),
        ["subject", "item"],
        ["subject", "item"],
    )


def crossed(rng, levels):
    return with_response(rng, pd.DataFrame(rng.integers(levels, size=(100_000, 2)), columns=["a", "b"]), ["a", "b"])


def visits(rng, count):
    """500 subjects, of whom half drop out."""
    data = pd.DataFrame(dict(zip(["id", "time"], np.divmod(np.arange(500 * count), count))))
    return with_response(rng, data[data.time <= rng.integers(2 * count, size=500)[data.id]].copy(), ["id"])


def trial_x10(rng, read):
    data = pd.concat([read("bcva").assign(USUBJID=lambda d, copy=copy: d.USUBJID + 1000 * copy) for copy in range(10)])
    return data.assign(BCVA_CHG=data.BCVA_CHG + rng.normal(0, 0.1, len(data)))


# The other files come from R's packages; see peer.R.
SIMULATED = {
    "million": lambda rng, read: growth(rng, 100_000),
    "million_tenth": lambda rng, read: growth(rng, 10_000),
    "features": lambda rng, read: features(rng, 2000),
    "features_x10": lambda rng, read: features(rng, 20_000),
    "nested": lambda rng, read: nested(rng, 4000),
    "nested_tenth": lambda rng, read: nested(rng, 400),
    "varieties": lambda rng, read: varieties(rng, 100, 4, 10),
    "treatments": lambda rng, read: varieties(rng, 21, 6, 7),
    "wide": lambda rng, read: varieties(rng, 299, 100, 10),
    "slopes": lambda rng, read: slopes(rng),
    "bcva_x10": trial_x10,
    "crossed_4000": lambda rng, read: crossed(rng, 4000),
    "crossed_8000": lambda rng, read: crossed(rng, 8000),
    "fixed_2000": lambda rng, read: varieties(rng, 1999, 4, 20),
    "times_30": lambda rng, read: visits(rng, 30),
    "carrots_5k": lambda rng, read: pd.concat(
        [read("carrots"), read("carrots").sample(4000, replace=True, random_state=1)]
    ),
}
