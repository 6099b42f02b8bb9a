"""The units of a study, such as its subjects, as the sandwich and the df of each term need them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, is_nested, pieces, representatives
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.design.frame import Frame
from lmmcli.design.random.effects import RandomEffect, grouping
from lmmcli.engine import Model
from lmmcli.errors import DataError
from lmmcli.formula.terms import Term, term_label


class Grouping(NamedTuple):
    label: str
    codes: Array
    size: int

    @staticmethod
    def of(frame: Frame, term: Term) -> "Grouping":
        return Grouping(term_label(term), *grouping(frame, term))

    def lies_within(self, outer: "Grouping") -> bool:
        return is_nested(self.codes, self.size, outer.codes)


class Units:
    """Those of one model on one set of rows. Responses with the same rows share them, and what is found from them."""

    def __init__(
        self, design: FixedDesign, model: Model, subjects: Sequence[Term], cluster_choices: Sequence[Term]
    ) -> None:
        """Keep the groupings of a study's rows.

        `subjects` are those of the residual pattern. Of `cluster_choices`, the outermost gives the clusters.
        """
        self.design = design
        self.model = model
        self._subjects = subjects
        self._cluster_choices = cluster_choices
        self.term_df: dict[type, dict[Term, int]] = {}  # by the method that found them

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The groupings of the random terms and of the residuals, from the fewest groups to the most."""
        found = [Grouping(effect.group, effect.codes, effect.size) for effect in self.model.effects]
        found += [Grouping.of(self.design.frame, subject) for subject in self._subjects]
        return sorted(found, key=lambda groups: groups.size)

    @cached_property
    def clusters(self) -> Grouping:
        """Sets of rows that the model takes to be independent. Without any grouping, each row is one."""
        n = self.model.n
        choices = [Grouping.of(self.design.frame, term) for term in self._cluster_choices]
        clusters = min(choices, key=lambda groups: groups.size, default=Grouping("row", np.arange(n), n))
        if clusters.size < 2:
            raise DataError(
                f"Sandwich standard errors compare independent clusters, and '{clusters.label}' makes only one. Name "
                "another column under `cluster`, or use `standard_errors: model`.",
                "one_level",
            )
        for effect in self.model.effects:
            if effect.kinship and _links(effect, clusters):
                raise DataError(
                    f"Sandwich standard errors need independent clusters, but {effect.describe()} relates rows of "
                    "different ones. Name unrelated families under `cluster`, or use `standard_errors: model`."
                )
        for groups in self.groupings:
            if not groups.lies_within(clusters):
                raise DataError(
                    f"Sandwich standard errors need independent clusters, but the groups of '{groups.label}' cross "
                    f"the clusters of '{clusters.label}'. {self._cure_for_crossing()}"
                )
        subject = self.model.residual.subject
        if subject and not is_nested(*subject, clusters.codes):
            raise DataError(
                "Sandwich standard errors need independent clusters, but the residual pattern correlates rows of "
                "different ones. Give each part of it a `subject` within the clusters, or use `standard_errors: model`."
            )
        return clusters

    @cached_property
    def outermost(self) -> Grouping | None:
        """The grouping that holds all others, if one does."""
        if self.groupings and all(groups.lies_within(self.groupings[0]) for groups in self.groupings[1:]):
            return self.groupings[0]
        return None

    @property
    def subjects(self) -> Grouping | None:
        """The groups that SAS counts for its BIC: the outermost ones, else those of the first random term."""
        if self.outermost and self.outermost.size > 1:
            return self.outermost
        return next((Grouping(effect.group, effect.codes, effect.size) for effect in self.model.effects), None)

    def _cure_for_crossing(self) -> str:
        if outermost := self.outermost:
            return f"Write `cluster: [{outermost.label.replace(':', ', ')}]`, or use `standard_errors: model`."
        return "Name a column that holds all groups under `cluster`, or use `standard_errors: model`."


def _links(effect: RandomEffect, clusters: Grouping) -> bool:
    """Return whether some related levels of the effect lie in different clusters."""
    assert effect.kinship
    cluster = clusters.codes[representatives(effect.codes, effect.size)[effect.levels]]
    positions = effect.kinship.positions[effect.levels]
    for some in pieces(len(positions), len(positions)):
        related = effect.kinship.relationship.entries(positions[some, None], positions) != 0
        if (related & (cluster[some, None] != cluster)).any():
            return True
    return False
