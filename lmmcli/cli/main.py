"""The command line. Each command imports what it needs when it runs, so that --help is instant."""

import gc
import math
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import click

from lmmcli.cli.console import ClosedPipe, emit_text, replace_closed_streams, say
from lmmcli.cli.paths import expand_folder, expand_many, expand_one
from lmmcli.cli.status import Status
from lmmcli.errors import LmmError, bug_report
from lmmcli.version import __version__
from lmmcli.writers import WRITERS

_SPECS = click.argument("specs", nargs=-1, required=True, metavar="SPEC...", callback=expand_many)
_INPUT_OPTIONS = [
    click.option(
        "--data", metavar="FILE", callback=expand_one, help="Read this file instead of the spec's; - is standard input."
    ),
    click.option(
        "--response",
        "responses",
        metavar="NAME",
        multiple=True,
        help="Analyse this column, glob or range (a..b). Repeatable.",
    ),
    click.option(
        "--set",
        "settings",
        metavar="KEY=VALUE",
        multiple=True,
        help="Change a key of the spec, as in ddf=kenward-roger or analyses.anova.type=2. Repeatable.",
    ),
]
_OUTPUT_OPTIONS = [
    click.option(
        "--format",
        "formats",
        type=click.Choice(list(WRITERS)),
        multiple=True,
        help="What to write; text by default. Repeatable, with --out.",
    ),
    click.option(
        "--out", metavar="DIR", callback=expand_folder, help="Write files into this folder; - is standard output."
    ),
    click.option(
        "--table",
        "tables",
        metavar="NAME",
        multiple=True,
        help="Write only this table, such as anova, lsmeans or residuals. Repeatable.",
    ),
    click.option(
        "--jobs",
        metavar="N",
        type=click.IntRange(1, 1024),
        help="Worker processes. By default all cores, where that pays.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Send the work to this dask.distributed cluster."),
    click.option("--resume", is_flag=True, help="Keep finished work under --out, and go on from what is kept there."),
    click.option("--quiet", is_flag=True, help="No warnings and no progress on standard error, only errors."),
]


def _with(options: list[Any]) -> Callable[[Callable[..., int]], Callable[..., int]]:
    def decorate(function: Callable[..., int]) -> Callable[..., int]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, "--version", message="lmmcli %(version)s")
def cli() -> None:
    """Fit mixed models, and write ANOVA, LS-means and diagnostic tables.

    \b
    To start:
      lmmcli example sleepstudy --out demo
      lmmcli run demo/sleepstudy.yaml
      lmmcli fit demo/sleepstudy.csv "Reaction ~ Days + (1 | Subject)"

    \b
    Exit status:
      0 done; 1 a fit failed; 2 bad usage, spec or data, and nothing written;
      3 a rule under `checks` failed, or `diff` found a change; 70 a bug.
    """


@cli.command()
@_SPECS
@_with(_INPUT_OPTIONS + _OUTPUT_OPTIONS)
@click.option("--keep-going", is_flag=True, help="Run the other specs when one is bad, and then exit with 2.")
@click.option("--combine", is_flag=True, help="Write one report for all the specs.")
def run(specs: list[Path], **options: Any) -> int:
    """Run YAML specs."""
    from lmmcli.cli.running import run_specs
    from lmmcli.cli.task import Request

    return run_specs(specs, Request(**options))


@cli.command()
@click.argument("file", metavar="DATA", callback=expand_one)
@click.argument("formula")
@_with(_INPUT_OPTIONS + _OUTPUT_OPTIONS)
def fit(file: str, formula: str, **options: Any) -> int:
    """Fit a formula to a data file, without a spec.

    \b
    Any key of a spec can be given with --set:
      lmmcli fit trial.csv "Pain ~ Drug * Time + (1 | Patient)" --set factors=Time
    """
    from lmmcli.cli.running import run_specs
    from lmmcli.cli.task import Request

    return run_specs([{"data": file, "formula": formula}], Request(**options))


@cli.command()
@_SPECS
@_with(_INPUT_OPTIONS)
def check(specs: list[Path], **options: Any) -> int:
    """Validate specs and show how their data are read. Fits nothing."""
    from lmmcli.cli.checking import check_specs
    from lmmcli.spec.load import Overrides

    return check_specs(specs, Overrides(**options))


@cli.command()
@click.argument("file", metavar="DATA", callback=expand_one)
def init(file: str) -> int:
    """Print a commented starter spec for a data file."""
    from lmmcli.cli.starter import starter_spec

    emit_text(starter_spec(Path(file)))
    return Status.DONE


@cli.command()
@click.argument("name", required=False)
@click.option("--out", metavar="DIR", default=".", callback=expand_folder, help="Where to copy it; here by default.")
def example(name: str | None, out: str) -> int:
    """List the bundled examples, or copy one with its data."""
    from lmmcli.cli.examples import copy_example, list_examples

    message = copy_example(name, Path(out)) if name else list_examples()
    emit_text(f"{message}\n")
    return Status.DONE


@cli.command()
def schema() -> int:
    """Print the spec's JSON Schema, for editors."""
    import json

    from lmmcli.spec.schema import spec_schema

    emit_text(json.dumps(spec_schema(), indent=1) + "\n")
    return Status.DONE


@cli.command()
@click.argument("old", metavar="OLD", callback=expand_one)
@click.argument("new", metavar="NEW", callback=expand_one)
@click.option(
    "--alpha",
    metavar="P",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.05,
    help="The level that a p must cross; 0.05 by default.",
)
@click.option(
    "--tolerance",
    metavar="X",
    type=click.FloatRange(0),
    help="Also report numbers that moved by more than this fraction.",
)
@click.option("--warnings", is_flag=True, help="Also report a warning that came or went.")
@click.option("--table", "tables", metavar="NAME", multiple=True, help="Compare only this table. Repeatable.")
def diff(old: str, new: str, alpha: float, tolerance: float | None, warnings: bool, tables: tuple[str, ...]) -> int:
    """Print the conclusions that changed between two results.json files, or two output folders."""
    from lmmcli.cli.comparing import compare_runs
    from lmmcli.report.storage.diff import Criteria

    if math.isnan(alpha) or (tolerance is not None and math.isnan(tolerance)):  # click's ranges let "nan" through
        raise click.UsageError("--alpha and --tolerance take numbers.")
    return compare_runs(Path(old), Path(new), Criteria(alpha, tolerance, warnings, tables))


def execute(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        status = cli.main(arguments, "lmmcli", standalone_mode=False, windows_expand_args=False)
        sys.stdout.flush()
        return int(status or Status.DONE)
    except click.ClickException as error:
        error.show()
        return Status.BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        return Status.INTERRUPTED
    except ClosedPipe:
        return Status.CLOSED_PIPE
    except LmmError as error:
        say(f"Error: {error}")
        return Status.BAD_INPUT
    except MemoryError:
        say("Error: The machine ran out of memory. Use a smaller file or model, or fewer --jobs.")
        return Status.BAD_INPUT
    except Exception as error:
        say(f"Error: {bug_report(error)}")
        return Status.BUG


def main() -> NoReturn:
    # An exit unwinds the stack, so workers stop and temporary files go.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(Status.TERMINATED))
    gc.set_threshold(200_000)  # imports and tables make many objects and few cycles
    # Without this, numpy's and scipy's idle threads spin against each other.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    replace_closed_streams()
    status = execute()
    gc.freeze()  # spares the collection at exit
    sys.exit(status)
