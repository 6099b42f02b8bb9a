"""The subjects of a sensitivity analysis: their arms and covariates, and whom its assumptions cover."""

from collections.abc import Sequence

import numpy as np

from lmmcli.analyses.context import Outline
from lmmcli.analyses.dropout.options import SensitivityOptions
from lmmcli.analyses.dropout.schedule import BorrowedRows, Schedule, has_visits
from lmmcli.analyses.dropout.visits import own_sources, require_independent_subjects
from lmmcli.analyses.requests import find_named_factor, names_constant
from lmmcli.arrays import Array
from lmmcli.dataset.filtering import evaluate_condition
from lmmcli.design.fixed.coding import coding_of
from lmmcli.errors import SpecError, listing, located, plural, suggestion
from lmmcli.formula.terms import Effects, Variable


class Subjects:
    """Each array has a value for each subject of the schedule. Raises SpecError if the trial cannot be imputed."""

    def __init__(self, outline: Outline, options: SensitivityOptions) -> None:
        if not has_visits(outline):
            raise SpecError(
                "`sensitivity` needs one subject and one time, to know which visits were missed. Give them as in "
                "`residual: {structure: unstructured, subject: id, time: visit}`."
            )
        self._outline = outline
        self.schedule = Schedule(outline)
        require_independent_subjects(outline, self.schedule)
        with located("arm"):
            arm = self._arm(options.arm)
        self.arm_names, self.arms = self._arms(arm, options.reference)
        with located("covariates"):
            self.covariate_variables = self._covariates(arm, options.covariates)
        self.sources = own_sources(outline, self.schedule)

        coding = coding_of(outline.frame, Effects(True, tuple((one,) for one in self.covariate_variables)), "treatment")
        self.covariates = self._rows_of_subjects(self.covariate_variables).columns(coding)
        of_model = [one for one in outline.candidate.formula.fixed.variables() if self._is_constant(one)]
        coding = coding_of(outline.frame, Effects(True, tuple((one,) for one in of_model)), "treatment")
        # A subject is left out if it lacks a value that all its visits need, or has a level that no fitted row has.
        self.is_usable = np.isfinite(
            np.hstack([self.covariates, self._rows_of_subjects(of_model).columns(coding)])
        ).all(axis=1)
        self.is_usable &= np.all([(rows >= 0).all(axis=1) for rows in self.sources.values()], axis=0)
        self.is_covered = self._covered(options.only)

    def _is_constant(self, variable: Variable) -> bool:
        return all(self.schedule.of_subjects(name) is not None for name in variable.names)

    def _require_constant(self, name: str, cure: str) -> None:
        if self.schedule.of_subjects(name) is None:
            subject = f"{self.schedule.subject_name} {self.schedule.changing_subject(name)}"
            raise SpecError(f"'{name}' changes within a subject, such as {subject}. {cure}")

    def _rows_of_subjects(self, variables: Sequence[Variable]) -> BorrowedRows:
        sources = {name: self.schedule.of_subjects(name) for variable in variables for name in variable.names}
        constant = {name: rows for name, rows in sources.items() if rows is not None}
        return BorrowedRows(self._outline, constant, len(self.schedule.subjects))

    def _arm(self, name: str) -> Variable:
        if names_constant(self._outline, name):
            raise SpecError(f"'{name}' is under `by`, so no result has two arms to compare. Remove it there.")
        arm = find_named_factor(self._outline, name)
        if arm is None or arm not in self._outline.candidate.formula.fixed.variables():
            raise SpecError(
                f"'{name}' is no factor of the fixed effects. Add it to the formula; if it holds numbers, list it "
                "under `factors`; and with `step`, under `step.keep`."
            )
        self._require_constant(arm.names[0], "Give each subject the arm to which it was randomised.")
        return arm

    def _arms(self, arm: Variable, reference: str) -> tuple[list[str], Array]:
        """Return the arms' names with the reference first, and each subject's position among them, or -1."""
        levels = list(self._outline.frame.factor(arm).levels)
        if reference not in levels:
            cure = suggestion(reference, levels, "levels")
            raise SpecError(f"No value of {arm.label} '{reference}' was fitted. {cure}", "reference")
        names = [reference, *(level for level in levels if level != reference)]
        labels = self._rows_of_subjects([arm]).labels(arm)
        return names, np.array([names.index(label) if label in names else -1 for label in labels.tolist()])

    def _covariates(self, arm: Variable, given: Sequence[str] | None) -> list[Variable]:
        if given is None:
            others = [one for one in self._outline.candidate.formula.fixed.variables() if one.names != arm.names]
            return [one for one in others if self._is_constant(one) and not self._follows_arm(one)]
        for name in given:
            self._require_constant(name, "The arms are compared with covariates from before the trial. Use such a one.")
            if self._follows_arm(Variable.named(name)):
                raise SpecError(
                    f"'{name}' has one value in each arm, which leaves no difference to estimate. Remove it."
                )
        return [Variable.named(name) for name in given]

    def _follows_arm(self, variable: Variable) -> bool:
        of_rows = self.arms[self.schedule.subject]
        return all(
            self.schedule.settling_rows(name, of_rows, len(self.arm_names)) is not None for name in variable.names
        )

    def _covered(self, only: str | None) -> Array:
        """Return whether any of each subject's rows meets the condition."""
        schedule = self.schedule
        if only is None:
            return np.ones(len(schedule.subjects), bool)
        _, truth, notices = evaluate_condition(schedule.variables.data, only, "only")
        for notice in notices:
            self._outline.warn(*notice)
        is_covered = np.bincount(schedule.subject, truth[schedule.rows] == 1) > 0
        if not (is_covered & schedule.has_left.any(axis=1)).any():
            self._outline.warn("option_ignored", f"Nobody who left has {only}, so all visits are imputed as at random.")
        return is_covered

    def warn_of_those_without_values(self) -> None:
        names = np.array(self.schedule.subjects, object)
        is_empty = self.is_usable & ~self.schedule.is_observed.any(axis=1)
        subject = self.schedule.subject_name
        if is_empty.any():
            self._outline.warn(
                "no_values",
                f"`sensitivity` imputes every visit of {plural(int(is_empty.sum()), 'subject')} without any value: "
                f"{subject} {listing(names[is_empty])}. To leave such subjects out, use `filter`.",
            )
        if not self.is_usable.all():
            self._outline.warn(
                "no_values",
                f"`sensitivity` leaves out {plural(int((~self.is_usable).sum()), 'subject')} whose arm or covariates "
                f"are missing, or have a level that no fitted row has: {subject} {listing(names[~self.is_usable])}.",
            )
