"""The simulated data of the benchmark. The other files are bundled, or come from R's packages through peer.R."""

import numpy as np
import pandas as pd


def with_response(rng, data, intercepts, slopes=()):
    """Adds y with an effect for each of these groupings, and a covariate x unless there is one."""
    if "x" not in data:
        data["x"] = rng.normal(size=len(data))
    data["y"] = rng.normal(size=len(data))
    for name in intercepts:
        data["y"] += effects(rng, data[name])
    for name in slopes:
        data["y"] += 0.5 * data.x * effects(rng, data[name])
    return data


def effects(rng, groups):
    codes, levels = pd.factorize(groups)
    return rng.normal(size=len(levels))[codes]


def crossing(**sizes):
    """A row for each combination. The first varies slowest."""
    return pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes)).to_frame(index=False)


def growth(rng, subjects):
    """Up to 12 measurements of each subject, at times of its own."""
    data = crossing(id=subjects, time=12)
    data["time"] += rng.uniform(-0.3, 0.3, len(data)).round(2)
    data["arm"] = np.array(list("ABC"))[data.id % 3]
    data["x"] = rng.normal(size=len(data))
    level, slope = rng.normal([10, 0.5], [2, 0.3], (subjects, 2))[data.id].T
    data["y"] = level + (slope + 0.02 * (data.arm == "B")) * data.time + 0.3 * data.x + rng.normal(size=len(data))
    return data.sample(10 * subjects, random_state=1).sort_index()


def features(rng, count, gaps):
    """30 subjects at four visits, measured in 12 runs. Each feature has its own variances, and its own gaps."""
    design = crossing(id=30, time=4)
    design["visit"] = "V" + design.time.astype(str)
    design["arm"] = np.array(["A", "B"])[design.id % 2]
    design["run"] = rng.permutation(len(design)) % 12
    y = rng.normal(size=(len(design), count))
    for groups, weight, largest_sd in [(design.id, 1, 1.5), (design.id, design.time, 0.5), (design.run, 1, 0.5)]:
        of_groups = rng.normal(size=(groups.max() + 1, count)) * rng.uniform(0, largest_sd, count)
        y += (of_groups[groups].T * np.asarray(weight)).T
    y[rng.random(y.shape) < gaps] = np.nan
    return design.join(pd.DataFrame(y).add_prefix("f"))


def in_long_form(wide):
    design = [name for name in wide if not name.startswith("f")]
    return wide.melt(design, var_name="feature", value_name="y").dropna()


def cells(rng, genes):
    """5,000 cells of ten types, from 25 samples. The values are logs of counts."""
    design = pd.DataFrame({"sample": rng.integers(25, size=5000), "cell": rng.choice(list("abcdefghij"), 5000)})
    design["trt"] = np.array(["A", "B"])[design["sample"] % 2]
    log_means = rng.uniform(1, 4, genes) + rng.normal(0, 0.2, (25, genes))[design["sample"]]
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(log_means)))
    return design.join(pd.DataFrame(np.log2(1 + counts)).add_prefix("g"))


def hierarchy(rng, tops):
    """Three levels, with very uneven top groups."""
    top = np.repeat(np.arange(tops), np.ceil(rng.lognormal(1, 1, tops)).astype(int))
    middle = np.repeat(np.arange(len(top)), rng.integers(1, 6, len(top)))
    bottom = np.repeat(np.arange(len(middle)), rng.integers(1, 6, len(middle)))
    data = pd.DataFrame({"top": top[middle[bottom]], "middle": middle[bottom], "bottom": bottom})
    return with_response(rng, data, ["top", "middle", "bottom"])


def pupils(rng, schools):
    """Three tests of each pupil, in uneven classes, in uneven schools. A tenth of them are missed."""
    school = np.repeat(np.arange(schools), rng.integers(2, 13, schools))
    room = np.repeat(np.arange(len(school)), rng.integers(15, 31, len(school)))
    data = crossing(pupil=len(room), x=3)
    data["room"] = room[data.pupil]
    data["school"] = school[data.room]
    return (
        with_response(rng, data, ["school", "room", "pupil"], ["pupil"]).sample(frac=0.9, random_state=1).sort_index()
    )


def teachers(rng, schools):
    """100 pupils and 20 teachers in each school, over four years. Each year 5% move to a school nearby."""
    n = 100 * schools
    moves = (rng.random((n, 4)) < 0.05) * rng.choice([-3, -2, -1, 1, 2, 3], (n, 4))
    data = crossing(pupil=n, year=4)
    data["school"] = ((np.arange(n)[:, None] + moves.cumsum(axis=1)) % schools).ravel()
    data["teacher"] = 20 * data.school + 5 * data.year + rng.integers(5, size=len(data))
    return with_response(rng, data, ["pupil", "teacher", "school"])


def series(rng, count, length):
    """Readings at times of their own, with a correlation of 0.6 at a lag of 1."""
    gaps = rng.exponential(size=(count, length)).round(2) + 0.01
    errors = rng.normal(size=(count, length))
    for step in range(1, length):
        rho = 0.6 ** gaps[:, step]
        errors[:, step] = rho * errors[:, step - 1] + np.sqrt(1 - rho**2) * errors[:, step]
    data = crossing(id=count, t=length).assign(t=gaps.cumsum(axis=1).ravel())
    data["arm"] = np.array(["A", "B"])[data.id % 2]
    return data.assign(y=effects(rng, data.id) + errors.ravel())


def visits(rng, count):
    """500 subjects, who miss 15% of their visits."""
    data = crossing(id=500, visit=count)
    lags = np.abs(np.arange(count)[:, None] - np.arange(count))
    y = rng.multivariate_normal(np.zeros(count), 0.5 + 0.5 * 0.7**lags, 500).ravel()
    data = data.assign(y=y, arm=np.array(["A", "B"])[data.id % 2], visit=data.visit.map("V{:02}".format))
    return data.sample(frac=0.85, random_state=1).sort_index()


def dropout(rng, subjects, count):
    """A trial in which one subject in twenty leaves after each visit."""
    data = crossing(id=subjects, visit=count)
    lags = np.abs(np.arange(count)[:, None] - np.arange(count))
    noise = rng.multivariate_normal(np.zeros(count), 0.5 + 0.5 * 0.7**lags, subjects).ravel()
    data = data.assign(arm=np.array(["A", "B"])[data.id % 2], base=rng.normal(size=subjects)[data.id])
    data["y"] = 0.5 * data.base + 0.05 * data.visit * (data.arm == "B") + noise
    return data[data.visit < rng.geometric(0.05, subjects)[data.id]]


def scattered(rng, count):
    """Points in a square, with an exponential correlation and a nugget."""
    points = rng.uniform(0, 100, (count, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    y = np.linalg.cholesky(np.exp(-distances / 8) + 0.4 * np.eye(count)) @ rng.normal(size=count)
    return pd.DataFrame({"east": points[:, 0], "north": points[:, 1], "x": rng.normal(size=count), "y": y})


def field(rng, rows, columns, replicates=2):
    """Replicated varieties, with correlations of 0.6 and 0.4 between neighbours, a nugget, and 3% of the plots lost."""

    def root(size, rho):
        return np.linalg.cholesky(rho ** np.abs(np.arange(size)[:, None] - np.arange(size)))

    data = crossing(row=rows, col=columns)
    data["variety"] = rng.permutation(len(data)) // replicates
    errors = root(rows, 0.6) @ rng.normal(size=(rows, columns)) @ root(columns, 0.4).T
    data["error"] = errors.ravel() + rng.normal(0, 0.5, len(data))
    return data.assign(y=effects(rng, data.variety) + data.error).sample(frac=0.97, random_state=1)


def sites(rng, count, rows, columns):
    """A field at each site, with the same varieties. Two factors and a specific part make their effects."""
    n_varieties = rows * columns // 2
    loadings = rng.normal([1, 0], 0.4, (count, 2))
    u = loadings @ rng.normal(size=(2, n_varieties)) + rng.normal(0, 0.5, (count, n_varieties))
    fields = [field(rng, rows, columns).assign(site=f"s{site}") for site in range(count)]
    return pd.concat(one.assign(y=u[site, one.variety] + one.error) for site, one in enumerate(fields))


def genomic(rng, lines):
    """A relationship matrix from 3,000 markers."""
    markers = rng.normal(size=(lines, 3000))
    names = [f"L{line}" for line in range(lines)]
    return pd.DataFrame(markers @ markers.T / 3000, pd.Index(names, name="line"), names).reset_index()


def traits(rng, matrix, count):
    """Traits of one record for each line, half of whose variance is genetic."""
    root = np.linalg.cholesky(matrix.iloc[:, 1:].to_numpy())
    values = root @ rng.normal(size=(len(root), count)) + rng.normal(size=(len(root), count))
    return pd.DataFrame(values).add_prefix("t").assign(line=matrix.line, x=rng.normal(size=len(root)))


def varieties(rng, count, replicates, size):
    """Incomplete blocks of `size` plots, with a tenth of the plots lost."""
    order = np.concatenate([rng.permutation(count) for _ in range(replicates)])
    data = pd.DataFrame({"variety": [f"v{v}" for v in order], "block": np.arange(len(order)) // size})
    return with_response(rng, data, ["variety", "block"]).sample(frac=0.9, random_state=1)


def slopes(rng, subjects, items):
    return with_response(rng, crossing(subject=subjects, item=items), ["subject", "item"], ["subject", "item"])


def crossed(rng, levels):
    """Two factors whose levels meet at random, so that the factor fills in."""
    return with_response(rng, pd.DataFrame(rng.integers(levels, size=(100_000, 2)), columns=["a", "b"]), ["a", "b"])


def herd(rng, count):
    """Ten generations, each from 50 sires. The table is its own pedigree."""
    size = count // 10
    sire, dam = np.full((2, count), -1)
    merit = rng.normal(size=count)
    for first in range(size, count, size):
        young = slice(first, first + size)
        sire[young] = first - size + rng.integers(50, size=size)
        dam[young] = first - rng.integers(1, size // 2, size=size)
        merit[young] = (merit[sire[young]] + merit[dam[young]]) / 2 + np.sqrt(0.5) * merit[young]
    names = np.array([*(f"a{i}" for i in range(count)), ""])
    data = pd.DataFrame({"animal": names[:-1], "sire": names[sire], "dam": names[dam]})
    return data.assign(sex=rng.choice(["F", "M"], count), y=merit + 1.5 * rng.normal(size=count))


def answering(rng, people):
    """Each person meets 50 of 200 items. y is the latent response, with a logistic error."""
    data = crossing(person=people, turn=50)
    data["item"] = np.concatenate([rng.permutation(200)[:50] for _ in range(people)])
    data["arm"] = np.array(["A", "B"])[data.person % 2]
    data["x"] = rng.normal(size=len(data))
    eta = 0.3 * data.x + 0.2 * (data.arm == "B") + effects(rng, data.person) + 0.7 * effects(rng, data["item"])
    return data.assign(y=eta + rng.logistic(size=len(data)))


def in_classes(data, *cuts):
    return data.assign(y=np.digitize(data.y, cuts))


def answers(rng):
    """60 subjects answer 100 items, in two conditions that vary within both."""
    data = crossing(subject=60, item=100)
    a, b = (data.subject + data["item"]) % 2, (data.subject // 2 + data["item"] // 2) % 2
    eta = 0.4 * a + 0.2 * b + 0.3 * a * b + rng.logistic(size=len(data))
    for groups in (data.subject, data["item"]):
        level = effects(rng, groups)
        eta += 0.8 * level + a * (0.2 * level + 0.5 * effects(rng, groups))
    return data.assign(a=np.array(["p", "q"])[a], b=np.array(["r", "s"])[b], y=1 * (eta > 0))


def counts(rng, groups):
    data = crossing(id=groups, turn=10)
    data["arm"] = np.array(["A", "B"])[data.id % 2]
    data["x"] = rng.normal(size=len(data))
    return data.assign(y=rng.poisson(np.exp(0.5 + 0.02 * data.x + 0.5 * effects(rng, data.id))))


def genes(rng, count):
    """Negative binomial counts of 30 subjects at four visits, in libraries of unequal depth."""
    design = crossing(id=30, visit=4)
    design["visit"] = "V" + design.visit.astype(str)
    design["arm"] = np.array(["A", "B"])[design.id % 2]
    design["depth"] = rng.lognormal(0, 0.3, len(design))
    of_subjects = rng.normal(size=(30, count)) * rng.uniform(0, 0.8, count)
    means = design.depth.to_numpy()[:, None] * np.exp(rng.uniform(1, 6, count) + of_subjects[design.id])
    k = rng.uniform(2, 20, count)
    return design.join(pd.DataFrame(rng.negative_binomial(k, k / (k + means))).add_prefix("g"))


def trial_x10(rng, trial):
    data = pd.concat([trial.assign(USUBJID=trial.USUBJID + 1000 * copy) for copy in range(10)])
    return data.assign(BCVA_CHG=data.BCVA_CHG + rng.normal(0, 0.1, len(data)))


def resampled(data, count):
    return pd.concat([data, data.sample(count, replace=True, random_state=1)])


# Each takes a generator, and a function that reads another file.
SIMULATED = {
    "million": lambda rng, read: growth(rng, 100_000),
    "million_tenth": lambda rng, read: growth(rng, 10_000),
    "features": lambda rng, read: features(rng, 2000, gaps=0.01),
    "screen": lambda rng, read: features(rng, 20_000, gaps=0.15),
    "screen_tenth": lambda rng, read: features(rng, 2000, gaps=0.15),
    "screen_long": lambda rng, read: in_long_form(read("screen")),
    "cells": lambda rng, read: cells(rng, 2000),
    "hierarchy": lambda rng, read: hierarchy(rng, 4000),
    "pupils": lambda rng, read: pupils(rng, 600),
    "pupils_855k": lambda rng, read: pupils(rng, 2010),
    "pupils_85k": lambda rng, read: pupils(rng, 201),
    "teachers": lambda rng, read: teachers(rng, 600),
    "teachers_tenth": lambda rng, read: teachers(rng, 60),
    "series": lambda rng, read: series(rng, 300, 300),
    "series_x10": lambda rng, read: series(rng, 300, 3000),
    "visits_20": lambda rng, read: visits(rng, 20),
    "visits_30": lambda rng, read: visits(rng, 30),
    "dropout": lambda rng, read: dropout(rng, 1000, 8),
    "scattered": lambda rng, read: scattered(rng, 1200),
    "field": lambda rng, read: field(rng, 50, 50),
    "field_10000": lambda rng, read: field(rng, 100, 100),
    "sites_10": lambda rng, read: sites(rng, 10, 16, 10),
    "sites_30": lambda rng, read: sites(rng, 30, 30, 20),
    "genomic": lambda rng, read: genomic(rng, 1500),
    "traits": lambda rng, read: traits(rng, read("genomic"), 10),
    "animals": lambda rng, read: herd(rng, 50_000),
    "varieties": lambda rng, read: varieties(rng, 100, 4, 10),
    "treatments": lambda rng, read: varieties(rng, 21, 6, 7),
    "wide": lambda rng, read: varieties(rng, 299, 100, 10),
    "fixed_2000": lambda rng, read: varieties(rng, 1999, 4, 20),
    "slopes": lambda rng, read: slopes(rng, 200, 120),
    "slopes_x10": lambda rng, read: slopes(rng, 600, 400),
    "crossed_4000": lambda rng, read: crossed(rng, 4000),
    "crossed_8000": lambda rng, read: crossed(rng, 8000),
    "binary": lambda rng, read: in_classes(answering(rng, 2000), 0),
    "binary_x10": lambda rng, read: in_classes(answering(rng, 20_000), 0),
    "ratings": lambda rng, read: in_classes(answering(rng, 400), -2, -0.5, 0.7, 2),
    "answers": lambda rng, read: answers(rng),
    "counts": lambda rng, read: counts(rng, 100_000),
    "counts_tenth": lambda rng, read: counts(rng, 10_000),
    "genes": lambda rng, read: genes(rng, 2000),
    "genes_x10": lambda rng, read: genes(rng, 20_000),
    "animals_binary": lambda rng, read: in_classes(herd(rng, 20_000), 0),
    "binary_200": lambda rng, read: in_classes(varieties(rng, 199, 100, 50), 0),
    "bcva_x10": lambda rng, read: trial_x10(rng, read("bcva")),
    "carrots_5k": lambda rng, read: resampled(read("carrots"), 4000),
}
