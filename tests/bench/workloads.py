"""The benchmark's jobs, and what each is measured against."""

from typing import NamedTuple


class Job(NamedTuple):
    data: str
    spec: dict
    reading: dict | None = None  # the keys of `data` beside its path

    def on(self, data):
        return self._replace(data=data)

    def having(self, **keys):
        return self._replace(spec=self.spec | keys)

    def with_defaults(self, **analyses):
        """With LS-means and diagnostics, as a spec has unless it turns them off."""
        return self.having(analyses=analyses)


def job(data, formula, analyses=None, **keys):
    return Job(
        data, {"formula": formula, "analyses": {"lsmeans": False, "diagnostics": False} | (analyses or {}), **keys}
    )


def unstructured(subject, time):
    return {"structure": "unstructured", "subject": subject, "time": time}


def sensitivity(arm, reference):
    assume = ["mar", "jump-to-reference", "copy-reference", "copy-increments"]
    return {"sensitivity": {"arm": arm, "reference": reference, "assume": assume, "delta": list(range(20))}}


PANEL = "TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture)"
REPEATS = "(1 | Repeat) + (1 | Repeat:Picture) + (1 | Repeat:TVset) + (1 | Repeat:TVset:Picture)"
SLEEP = "Reaction ~ Days + (Days | Subject)"
KR = {"ddf": "kenward-roger"}

CROSSED = job("insteval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", factors="service")
MILLION = job("million", "y ~ arm * time + x + (time | id)")
MMRM = job("bcva", "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT", residual=unstructured("USUBJID", "AVISIT"), **KR)
FEATURES = job("features", "~ arm * visit + (1 | id)", responses="f*")
SCHOOLS = job("teachers", "y ~ year + x + (1 | pupil) + (1 | teacher) + (1 | school)", factors="year")
NESTED = job("pupils", "y ~ x + (1 | school) + (1 | room) + (x | pupil)")
HIERARCHY = job("hierarchy", "y ~ x + (1 | top/middle/bottom)")
SERIES = job("series", "y ~ arm * t + (1 | id)", residual={"structure": "ar-time", "subject": "id", "time": "t"})
VISITS = job("visits_20", "y ~ arm * visit", residual=unstructured("id", "visit"))
SLOPES = job("slopes", "y ~ x + (x | subject) + (x | item)")
WIDE = job("wide", "y ~ x + variety + (1 | block)")
CARROTS = job("carrots_5k", "Preference ~ sens1 + sens2 + (1 + sens1 + sens2 | Consumer) + (1 | Product)")
VARIETIES = job("varieties", "y ~ variety + (1 | block)", **KR).with_defaults()
SCREEN = FEATURES.on("screen").with_defaults(differences={"term": "arm"}).having(across={"adjust": "fdr"})
CELLS = job("cells", "~ cell * trt + (1 | sample)", responses="g*")
BOOTSTRAP = job("sleepstudy", SLEEP, {"confint": {"method": "bootstrap", "runs": 10_000}})
BINARY = job("binary", "y ~ arm + x + (1 | person) + (1 | item)", family="binomial")
GENES = job("genes", "~ arm * visit + offset(log(depth)) + (1 | id)", responses="g*", family="negative-binomial")
COUNTS = job("counts", "y ~ arm + x + (1 | id)", family="poisson")
ANSWERS = job("answers", "y ~ a * b + (a | subject) + (a | item)", family="binomial")
RATINGS = job("ratings", "y ~ arm + x + (1 | person) + (1 | item)", family="ordinal")
HERDS = job("cbpp", "incidence ~ period + (1 | herd)", family="binomial", trials="size", factors="period")
ROWS_BY_COLUMNS = [{"structure": "ar1", "time": "row"}, {"structure": "ar1", "time": "col"}]
FIELD = job("field", "y ~ (1 | variety)", residual={"product": ROWS_BY_COLUMNS, "nugget": True})
ENVIRONMENTS = job("sites_10", "y ~ site + fa(0 + site | variety, d = 2)", residual={"by": "site"})
SITES = ENVIRONMENTS.having(residual={"subject": "site", "by": "site", "product": ROWS_BY_COLUMNS})
KINSHIP = job("traits", "~ x + (1 | gr(line, cov = K))", responses="t*", relationships={"K": {"matrix": "genomic.csv"}})

# A job, how many times as fast as R it must be, and its most MB. R's side has the same name in peer.R.
BESIDE_R = {
    "one_model": (job("tvbo", f"Sharpnessofmovement ~ {PANEL}", {"lsmeans": True}, factors="Picture"), 3.5, 100),
    "step_all": (
        job(
            "tvbo",
            f"~ {PANEL} + (1 | Assessor:Picture:TVset) + {REPEATS}",
            {"step": True},
            factors="Picture",
            responses="Coloursaturation..Elasticeffect",
        ),
        22,
        100,
    ),
    "kenward_roger": (CARROTS.having(**KR), 200, 100),
    "crossed": (CROSSED, 8, 350),
    "million": (MILLION, 28, 600),
    "mmrm": (MMRM, 30, 150),
    "features": (FEATURES, 40, 300),
    "schools": (SCHOOLS, 22, 350),
    "nested": (NESTED, 20, 350),
    "series": (SERIES, 50, 400),
    "visits": (VISITS, 20, 300),
    "spatial": (
        job(
            "scattered",
            "y ~ x",
            residual={"structure": "exponential", "coordinates": ["east", "north"], "nugget": True},
        ),
        12,
        400,
    ),
    "bootstrap": (BOOTSTRAP, 50, 150),
    "binary": (BINARY, 12, 300),
    "genes": (GENES, 40, 300),
    "binary_slopes": (ANSWERS, 10, 300),
    "binary_ratios": (
        ANSWERS.having(analyses=ANSWERS.spec["analyses"] | {"anova": {"test": "likelihood-ratio"}}),
        10,
        300,
    ),
    "counts": (COUNTS, 10, 1000),
    "counts_quadrature": (COUNTS.having(quadrature=9), 10, 1000),
    "ratings": (RATINGS, 10, 300),
    "herds": (HERDS.having(analyses=HERDS.spec["analyses"] | {"confint": {"method": "bootstrap"}}), 10, 150),
}

# A job, the package in peer.py that does it too, and how many times as fast as that lmmcli must be.
BESIDE_PYTHON = {
    "mixedlm_crossed": (CROSSED, "mixedlm", 1),
    "mixedlm_million": (MILLION, "mixedlm", 1),
    "mixedlm_schools": (SCHOOLS, "mixedlm", 1),
    "mixedlm_nested": (NESTED, "mixedlm", 1),
    "mixedlm_hierarchy": (HIERARCHY, "mixedlm", 1),
    "mixedlm_slopes": (SLOPES.on("slopes_x10"), "mixedlm", 1),
    "mixedlm_wide": (WIDE, "mixedlm", 1),
    "mixedlm_carrots": (CARROTS, "mixedlm", 1),
    "mixedlm_rs_million": (MILLION, "mixedlm-rs", 1),
    "gpboost_binary": (BINARY, "gpboost", 2),
    "flash_mm_cells": (CELLS, "flash-mm", 2),
}

# A job, another, and the most that the first may take of the other's time and memory.
BESIDE_ITSELF = {
    "crossed_kr": (CROSSED.having(**KR), CROSSED, 1.5),
    "million_kr": (MILLION.having(**KR), MILLION, 1.5),
    "schools_kr": (SCHOOLS.having(**KR), SCHOOLS, 1.5),
    "series_kr": (SERIES.having(**KR), SERIES, 1.5),
    "crossed_defaults": (CROSSED.with_defaults(), CROSSED, 2),
    "million_defaults": (MILLION.with_defaults(), MILLION, 2),
    "schools_defaults": (SCHOOLS.with_defaults(), SCHOOLS, 2),
    "nested_defaults": (NESTED.with_defaults(), NESTED, 2),
    "series_defaults": (SERIES.with_defaults(), SERIES, 2),
    "visits_defaults": (VISITS.with_defaults(), VISITS, 2),
    "binary_defaults": (BINARY.with_defaults(), BINARY, 2),
    "genes_defaults": (GENES.with_defaults(), GENES, 2),
    "counts_defaults": (COUNTS.with_defaults(), COUNTS, 2),
    "ratings_defaults": (RATINGS.with_defaults(), RATINGS, 2),
    "tukey": (VARIETIES.with_defaults(lsmeans={"letters": "tukey"}, differences={"term": "variety"}), VARIETIES, 4),
    "dunnett": (
        VARIETIES.on("treatments").with_defaults(differences={"term": "variety", "control": "v0"}),
        VARIETIES.on("treatments"),
        4,
    ),
    "rows_x10": (MILLION, MILLION.on("million_tenth"), 12),
    "nested_x10": (NESTED.on("pupils_855k"), NESTED.on("pupils_85k"), 12),
    "levels_x10": (SCHOOLS, SCHOOLS.on("teachers_tenth"), 12),
    "length_x10": (SERIES.on("series_x10"), SERIES, 12),
    "subjects_x10": (MMRM.on("bcva_x10"), MMRM, 12),
    "slopes_x10": (SLOPES.on("slopes_x10"), SLOPES, 12),
    "counts_x10": (COUNTS, COUNTS.on("counts_tenth"), 12),
    "binary_x10": (BINARY.on("binary_x10"), BINARY, 12),
    "genes_x10": (GENES.on("genes_x10"), GENES, 12),
    "responses_x10": (SCREEN, SCREEN.on("screen_tenth"), 12),
}

# The jobs that are fitted in cohorts, with their most MB.
MANY_FITS = {
    "screen": (SCREEN, 1000),
    "screen_slope": (SCREEN.having(formula="~ arm * time + (time | id)"), 1000),
    "screen_crossed": (SCREEN.having(formula="~ arm * visit + (1 | id) + (1 | run)"), 1000),
    "screen_kr": (SCREEN.having(**KR), 1000),
    "screen_long": (
        job("screen_long", "y ~ arm * visit + (1 | id)", by="feature", across={"adjust": "fdr"}).with_defaults(
            differences={"term": "arm"}
        ),
        1000,
    ),
    "cells": (CELLS, 1000),
    "confint": (BOOTSTRAP, 150),
    "compare": (
        job("sleepstudy", SLEEP, {"compare": {"models": {"flat": "~ (Days | Subject)"}, "bootstrap": 10_000}}),
        150,
    ),
    "simulate": (job("sleepstudy", SLEEP, {"simulate": {"term": "Days", "runs": 10_000}}), 150),
}

# A job, and its most seconds.
WITHIN_SECONDS = {
    "antidepressant": (
        job(
            "antidepressant",
            "CHANGE ~ BASVAL * VISIT + THERAPY * VISIT",
            sensitivity("THERAPY", "PLACEBO"),
            factors="VISIT",
            residual=unstructured("PATIENT", "VISIT"),
        ),
        10,
    ),
    "dropout": (
        job(
            "dropout",
            "y ~ base * visit + arm * visit",
            sensitivity("arm", "A"),
            factors="visit",
            residual=unstructured("id", "visit"),
        ),
        120,
    ),
}

GROUPED_COLUMNS = {
    "between": "mean(x, by = id)",
    "within": "x - mean(x, by = c(id, arm))",
    "spread": "sd(y, by = id)",
    "middle": "median(y, by = id)",
    "first": "min(time, by = id)",
}
# A job, another, and the most seconds that the first may take more.
BEYOND_ITSELF = {"compute": (MILLION._replace(reading={"compute": GROUPED_COLUMNS}), MILLION, 0.5)}

# Timed once, to show where the cost stops being linear, and that the estimate of memory suffices. With their most MB.
ALONE = {
    "animals": (
        job("animals", "y ~ sex + (1 | gr(animal, cov = A))", relationships={"A": {"pedigree": "animals.csv"}}),
        2000,
    ),
    "animals_binary": (
        job(
            "animals_binary",
            "y ~ sex + (1 | gr(animal, cov = A))",
            relationships={"A": {"pedigree": "animals_binary.csv"}},
            family="binomial",
        ),
        1000,
    ),
    "binary_200": (job("binary_200", "y ~ x + variety + (1 | block)", family="binomial"), 1000),
    "visits_30": (VISITS.on("visits_30"), 1000),
    "environments": (ENVIRONMENTS, 200),
    "sites": (SITES, 300),
    "field": (FIELD, 300),
    "kinship": (KINSHIP, 400),
    "field_10000": (FIELD.on("field_10000"), 2000),
    "environments_30": (ENVIRONMENTS.on("sites_30"), 2000),
    "sites_30": (SITES.on("sites_30"), 2000),
    "fixed_2000": (WIDE.on("fixed_2000"), 16_000),
    "crossed_4000": (job("crossed_4000", "y ~ x + (1 | a) + (1 | b)"), 16_000),
    "crossed_8000": (job("crossed_8000", "y ~ x + (1 | a) + (1 | b)"), 16_000),
}
