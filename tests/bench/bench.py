"""Time lmmcli beside R, two Python packages and itself, whole process against whole process.

usage: bench.py [NAME ...]      The names are in workloads.py; `help` times --help. Needs Rscript.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import LARGE, PYTHON_PEERS, RATIOS, SIMULATED, WORKLOADS

HERE = Path(__file__).resolve().parent
SCRATCH = Path(tempfile.gettempdir()) / "lmmcli-make-bench"
LMMCLI = Path(sys.executable).with_name("lmmcli")
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
R_LIMIT = 300
# Forked from this process, a child would start with its memory on record; so a small one reports for it.
WATCH = (
    "import os, subprocess as s, sys, time; t = time.perf_counter(); p = s.Popen(sys.argv[1:]);"
    "_, c, u = os.wait4(p.pid, 0);"
    "print(time.perf_counter() - t, u.ru_maxrss / 1024, file=sys.stderr); sys.exit(c > 0)"
)


def data_file(name):
    bundled, path = HERE.parent.parent / "data" / f"{name}.csv", SCRATCH / f"{name}.csv"
    if bundled.exists():
        return bundled
    if name in SIMULATED and not path.exists():
        data = SIMULATED[name](np.random.default_rng(1), lambda other: pd.read_csv(data_file(other)))
        data.round(3).to_csv(path, index=False)
    elif not path.exists():
        subprocess.run(["Rscript", HERE / "peer.R", "export", path], check=True)
    return path


def measure(command, repeats=3):
    """The median seconds, the peak MB of the largest process, and the output."""
    runs = [
        subprocess.run([sys.executable, "-c", WATCH, *command], capture_output=True, env=ENVIRONMENT, check=True)
        for _ in range(repeats)
    ]
    seconds, megabytes = zip(*(map(float, run.stderr.split()[-2:]) for run in runs))
    return statistics.median(seconds), max(megabytes), runs[0].stdout


def time_lmmcli(workload, repeats=3):
    (SCRATCH / "spec.yaml").write_text(json.dumps(workload.spec | {"data": str(data_file(workload.data))}))
    return measure([LMMCLI, "run", SCRATCH / "spec.yaml", "--format", "json", "--quiet"], repeats)


def beside_r(name):
    workload = WORKLOADS[name]
    seconds, megabytes, output = time_lmmcli(workload)
    ours = [row["f"] for result in json.loads(output)["results"] for row in result["tables"]["anova"]][-1]
    threads = {"OPENBLAS_NUM_THREADS": "1"} if name in ("step_all", "features", "bootstrap") else {}
    start = time.perf_counter()
    try:
        command = ["Rscript", HERE / "peer.R", name, data_file(workload.data)]
        theirs = float(
            subprocess.run(
                command, stdout=subprocess.PIPE, env=ENVIRONMENT | threads, timeout=R_LIMIT, check=True
            ).stdout
        )
    except subprocess.TimeoutExpired:
        theirs = None
    peer = time.perf_counter() - start
    same = theirs is None or math.isclose(ours, theirs, rel_tol=0.01)  # R stops early, so this only shows the same job
    line = f"{seconds:.2f} s, {megabytes:.0f} MB; R {peer:.1f} s; "
    line += f"{'>' * (theirs is None)}{peer / seconds:.1f}x (target {workload.target})"
    met = same and peer / seconds >= workload.target and megabytes <= workload.megabytes
    return line + ", F VALUES DIFFER" * (not same), met


def beside_python(name):
    workload = PYTHON_PEERS[name]
    seconds, megabytes, output = time_lmmcli(workload)
    peer, peer_megabytes, theirs = measure([sys.executable, HERE / "peer.py", name, data_file(workload.data)])
    excess = float(theirs) - json.loads(output)["results"][0]["tables"]["fit"][0]["minus2loglik"]
    line = f"{seconds:.2f} s, {megabytes:.0f} MB; theirs {peer:.2f} s, {peer_megabytes:.0f} MB; {peer / seconds:.1f}x"
    return f"{line}; their -2l is higher by {excess:.1e}", seconds < peer and excess > -1e-3


def beside_itself(name):
    job, base, most = RATIOS[name]
    (seconds, megabytes, _), (base_seconds, base_megabytes, _) = time_lmmcli(job), time_lmmcli(base)
    line = f"{seconds:.2f} s, {megabytes:.0f} MB against {base_seconds:.2f} s, {base_megabytes:.0f} MB; "
    line += f"{seconds / base_seconds:.2f}x (at most {most})"
    return line, seconds / base_seconds <= most and megabytes <= min(1500, 10 * base_megabytes)


def alone(name):
    seconds, megabytes, _ = time_lmmcli(LARGE[name], 1)
    return f"{seconds:.1f} s, {megabytes:.0f} MB", True


def start_up(name):
    ours, theirs = (measure(command, 9)[0] for command in ([LMMCLI, "--help"], [sys.executable, "-c", "import pandas"]))
    return f"{ours:.3f} s; import pandas {theirs:.3f} s; {ours / theirs:.2f}x (at most 0.33)", ours < theirs / 3


def main(names):
    SCRATCH.mkdir(exist_ok=True)
    jobs = dict.fromkeys(WORKLOADS, beside_r) | dict.fromkeys(PYTHON_PEERS, beside_python)
    jobs, missed = jobs | dict.fromkeys(RATIOS, beside_itself) | dict.fromkeys(LARGE, alone) | {"help": start_up}, []
    for name in names or jobs:
        line, met = jobs[name](name)
        print(f"{name}: {line}", flush=True)
        missed += [name] * (not met)
    print(f"missed: {', '.join(missed)}" if missed else "every target is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
