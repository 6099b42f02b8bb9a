"""Tests whose df a variance of zero has inflated.

Satterthwaite's df take a variance on its bound as known, as lmerTest's do. A test between three donors and three then
gets the df of their samples whenever the donors happen to agree, and its small p values are far too small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, each
from lmmcli.design.hypotheses.types import hypotheses
from lmmcli.errors import listing
from lmmcli.formula.terms import term_label
from lmmcli.inference.term_df import Containment
from lmmcli.inference.tests import AnyTester
from lmmcli.models.fitted import Fitted

INFLATED = "df inflated by a zero variance"

_GROWTH = 2  # of the df. The observed and the expected information differ by less for other reasons
_FEW_DF = 12 + 1e-6  # with more, t and F are near their limits already. The excess allows for rounding


class _Inflation(NamedTuple):
    df: float
    design_df: float


def _is_inflated(df: Any, design_df: Any) -> Any:
    return (df > _GROWTH * design_df) & (design_df <= _FEW_DF)


def _found(context: Context) -> dict[int, dict[str, _Inflation]]:
    """Start the shared record of the tests found so far, by the position of a member, for `context.shared`."""
    return {}


def inflated_rows(context: Context, label: str, df: Array, df_by: Callable[[AnyTester], Array]) -> Array:
    """Return which of the (..., rows) df are inflated, and keep the worst for the warning.

    `df_by` gives the df of the same tests from another tester.
    """
    design_tester = context.fitted.design_tester
    if design_tester is None:
        return np.zeros(df.shape[-1], bool)
    design_df = df_by(design_tester)
    is_inflated = _is_inflated(df, design_df)
    by_member = np.atleast_2d(is_inflated, df, design_df)
    for member in np.flatnonzero(by_member[0].any(axis=1)).tolist():
        flags, own_df, own_design_df = (values[member] for values in by_member)
        worst = np.where(flags, own_design_df, np.inf).argmin()
        context.shared(_found).setdefault(member, {}).setdefault(label, _Inflation(own_df[worst], own_design_df[worst]))
    return is_inflated


def note_on_f_test(context: Context, label: str, den_df: float, L: Array) -> Any:
    """Return the note that the F test of L is inflated, or None. A cohort gets one for each member."""
    is_inflated = inflated_rows(context, label, each(den_df), lambda tester: each(tester.f_test(L).den_df))
    (note,) = marked([None], is_inflated)
    return note


def marked(notes: list[Any], is_inflated: Array) -> list[Any]:
    """Return a note for each row, with the mark in each inflated one that has no other note."""
    notes = list(notes)
    for row in np.flatnonzero(np.atleast_2d(is_inflated).any(axis=0)).tolist():
        if notes[row] is None:
            notes[row] = INFLATED if is_inflated.ndim == 1 else np.where(is_inflated[:, row], INFLATED, np.array(None))
    return notes


def warn_of_inflated_df(context: Context) -> None:
    """Give each member one warning, for all of its analyses."""
    for member, tests in context.shared(_found).items():
        context.members[member].warn("df_inflated", f"{_finding('is taken as known', tests)} Use {_cure(context)}.")


def warn_of_dropped_zeros(context: Context, before: Fitted, after: Fitted) -> None:
    """Warn where `step` has removed a variance of zero, which inflates the df just as keeping it does.

    Only terms that the layout itself gives few df are in danger, whatever other variances there are.
    """
    if before.design_tester is None or after.design_tester is not None:
        return
    L = hypotheses(before.design, 3)
    tests = {}
    for term in after.candidate.formula.fixed.terms:
        df, design_df = (tester.f_test(L[term]).den_df for tester in (before.tester, before.design_tester))
        if _is_inflated(df, design_df) and Containment.counted(before.units).get(term, 0) <= _FEW_DF:
            tests[term_label(term)] = _Inflation(df, design_df)
    if tests:
        cure = f"List the random terms of the design under `step.keep`, and use {_cure(context)}."
        context.warn("df_inflated", f"{_finding('was removed by `step`', tests)} {cure}")


def _finding(fate: str, tests: dict[str, _Inflation]) -> str:
    found = (f"{label} ({df:.3g} df, where the design gives {design:.3g})" for label, (df, design) in tests.items())
    return (
        f"A variance of zero {fate}, which inflates the degrees of freedom of {listing(found, 6)}. "
        "Such p values can be far too small, and their limits too narrow."
    )


def _cure(context: Context) -> str:
    settings = context.settings
    keys = []
    if settings.method != "reml":
        keys.append("`method: reml`")
    if not settings.ddf.startswith("kenward-roger"):
        keys.append("`ddf: kenward-roger`")
    if settings.information == "observed" or context.fitted.model.residual.n_parameters > 1:
        keys.append("`information: expected`")
    return " with ".join(keys)
