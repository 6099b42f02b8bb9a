"""Time lmmcli beside R, Python packages and itself, whole process against whole process.

usage: bench.py [NAME ...]      The names are in workloads.py, and may be globs. `help` times --help.
The jobs beside R need Rscript.
"""

import fnmatch
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from simulated import SIMULATED
from workloads import ALONE, BESIDE_ITSELF, BESIDE_PYTHON, BESIDE_R, BEYOND_ITSELF, MANY_FITS, WITHIN_SECONDS

from lmmcli.batch.job import prepare
from lmmcli.engine import Plan
from lmmcli.engine.gaussian.plan.planner import choose_split, memory_estimate
from lmmcli.spec.load import Source
from lmmcli.study.study import Study

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
SCRATCH = Path(tempfile.gettempdir()) / "lmmcli-make-bench"
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("OPENBLAS_", "OMP_"))}
PEER_SECONDS = 300  # after which a peer is stopped
R_USES_BOTH_CORES = ("step_all", "features", "bootstrap", "genes", "herds")
# Forked from this process, a child would start with its memory on record. So a small one runs it, and reports.
WATCH = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / 1024, file=sys.stderr)
sys.exit(status > 0)
"""


class Timing(NamedTuple):
    seconds: float  # the median
    megabytes: float  # the peak of the largest process
    output: bytes

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"

    def last(self, table, column):
        return json.loads(self.output)["results"][-1]["tables"][table][-1][column]


def data_file(name):
    bundled, path = ROOT / "data" / f"{name}.csv", SCRATCH / f"{name}.csv"
    if bundled.exists():
        return bundled
    if name in SIMULATED and not path.exists():
        data = SIMULATED[name](np.random.default_rng(1), lambda other: pd.read_csv(data_file(other)))
        data.round(3).to_csv(path, index=False)
    elif not path.exists():
        subprocess.run(["Rscript", HERE / "peer.R", "export", path], check=True)
    return path


def measure(command, repeats=3):
    watched = [sys.executable, "-c", WATCH, *command]
    runs = [subprocess.run(watched, capture_output=True, env=ENVIRONMENT, cwd=ROOT, check=True) for _ in range(repeats)]
    seconds, megabytes = zip(*(map(float, run.stderr.split()[-2:]) for run in runs))
    return Timing(statistics.median(seconds), max(megabytes), runs[0].stdout)


def time_lmmcli(job, repeats=3):
    spec = SCRATCH / "spec.yaml"
    spec.write_text(json.dumps(job.spec | {"data": {"path": str(data_file(job.data)), **(job.reading or {})}}))
    return measure([sys.executable, "-m", "lmmcli", "run", spec, "--format", "json", "--quiet"], repeats)


def beside_r(name):
    job, target, most_megabytes = BESIDE_R[name]
    ours = time_lmmcli(job)
    command = ["Rscript", HERE / "peer.R", name, data_file(job.data)]
    environment = ENVIRONMENT | ({"OPENBLAS_NUM_THREADS": "1"} if name in R_USES_BOTH_CORES else {})
    start = time.perf_counter()
    try:
        f = float(subprocess.check_output(command, env=environment, timeout=PEER_SECONDS))
    except subprocess.TimeoutExpired:
        f = None
    seconds = time.perf_counter() - start
    ratio = seconds / ours.seconds
    line = f"{ours}; R {seconds:.1f} s; {'over ' if f is None else ''}{ratio:.1f}x (target {target})"
    statistic = ours.last("anova", "f") or ours.last("anova", "chi_sq")
    if f is not None and not math.isclose(statistic, f, rel_tol=0.01):  # R stops early
        return f"{line}, F VALUES DIFFER", False
    return line, ratio >= target and ours.megabytes <= most_megabytes


def beside_python(name):
    job, package, target = BESIDE_PYTHON[name]
    ours = time_lmmcli(job)
    command = [sys.executable, HERE / "peer.py", package, data_file(job.data), json.dumps(job.spec), str(PEER_SECONDS)]
    try:
        theirs = measure(command)
    except subprocess.CalledProcessError:
        return f"{ours}; {package} failed, or took over {PEER_SECONDS} s", True
    ratio = theirs.seconds / ours.seconds
    excess = float(theirs.output.split()[-1]) - ours.last("fit", "minus2loglik")
    line = f"{ours}; {package} {theirs}; {ratio:.1f}x (target {target})"
    if math.isnan(excess):
        return line, ratio >= target
    return f"{line}; its -2l is higher by {excess:.1e}", ratio >= target and excess > -1e-3


def beside_itself(name):
    job, other, most = BESIDE_ITSELF[name]
    ours, base = time_lmmcli(job), time_lmmcli(other)
    ratio = ours.seconds / base.seconds
    line = f"{ours} against {base}; {ratio:.2f}x (at most {most})"
    return line, max(ratio, ours.megabytes / base.megabytes) <= most


def beyond_itself(name):
    job, other, most = BEYOND_ITSELF[name]
    ours, base = time_lmmcli(job, 5), time_lmmcli(other, 5)
    more = ours.seconds - base.seconds
    return f"{ours} against {base}; {more:.2f} s more (at most {most})", more <= most


def within_seconds(name):
    job, most = WITHIN_SECONDS[name]
    ours = time_lmmcli(job)
    return f"{ours} (at most {most} s)", ours.seconds <= most


def many_fits(name):
    job, most_megabytes = MANY_FITS[name]
    ours = time_lmmcli(job)
    return str(ours), ours.megabytes <= most_megabytes


def alone(name):
    job, most_megabytes = ALONE[name]
    ours = time_lmmcli(job, 1)
    if "family" in job.spec:
        return str(ours), ours.megabytes <= most_megabytes
    study = Study(Source(SCRATCH / "spec.yaml").spec, SCRATCH)
    model = prepare(study, *study.job(0)).designs.model(study.attempts[0])
    split = choose_split(model)
    estimate = memory_estimate(model, split) / 2**20
    if split.form == "stacked" and not model.space.linear:  # the buckets hold these against the limit themselves
        plan = Plan(model)
        estimate += 2 * 8 * plan.inner.size * sum(bucket.k**2 * bucket.distinct for bucket in plan.buckets) / 2**20
    return f"{ours}; the planner's estimate is {estimate:.0f} MB", ours.megabytes <= min(most_megabytes, estimate)


def start_up(name):
    ours = measure([sys.executable, "-m", "lmmcli", "--help"], 9).seconds
    theirs = measure([sys.executable, "-c", "import pandas"], 9).seconds
    return f"{ours:.3f} s; import pandas {theirs:.3f} s; {ours / theirs:.2f}x (at most 0.33)", ours < theirs / 3


def main(patterns):
    SCRATCH.mkdir(exist_ok=True)
    kinds = [
        (BESIDE_R, beside_r),
        (BESIDE_PYTHON, beside_python),
        (BESIDE_ITSELF, beside_itself),
        (BEYOND_ITSELF, beyond_itself),
        (WITHIN_SECONDS, within_seconds),
        (MANY_FITS, many_fits),
        (ALONE, alone),
        (["help"], start_up),
    ]
    runners = {name: runner for names, runner in kinds for name in names}
    missed = []
    for pattern in patterns or ["*"]:
        for name in fnmatch.filter(runners, pattern) or sys.exit(f"No job matches {pattern}."):
            line, is_met = runners[name](name)
            print(f"{name}: {line}", flush=True)
            if not is_met:
                missed.append(name)
    print(f"missed: {', '.join(missed)}" if missed else "every target is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
