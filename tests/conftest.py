import io
import sys
from typing import NamedTuple

import pytest

from lmmcli.cli.main import execute
from lmmcli.parallel.blas import blas_threads


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The matrices here are small, and the test processes already fill the cores."""
    with blas_threads(1):
        yield


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        return Outcome(execute([str(argument) for argument in arguments]), *capfd.readouterr())

    return invoke
