"""Where the rows and blocks of one stratum of R lie among all its times, for the patterned form."""

import numpy as np

from lmmcli.arrays import Array, renumber
from lmmcli.engine.gaussian.plan.buckets import Bucket, InnerParameters
from lmmcli.engine.model import Model


class Schedule:
    """`rows` are the stratum's compressed rows, and `places` says where each lies in a (subjects, T) array."""

    def __init__(
        self, model: Model, stratum: int, inner: InnerParameters, buckets: list[Bucket], source: Array
    ) -> None:
        residual = model.residual
        assert residual.subject
        self._part = model.R_parts[stratum]
        self.parameters = inner.of(self._part)
        self.n_times = self._part.structure.size
        inside = residual.stratum[source] == stratum
        self.rows = np.flatnonzero(inside)
        subjects, present = renumber(residual.subject[0][source[self.rows]], residual.subject[1])
        self._n_subjects = len(present)
        self.places = subjects * self.n_times + residual.slot[source[self.rows]]

        self._blocks: list[tuple[Array, Array]] = []  # for each bucket: its distinct blocks here, and their places
        self._n_blocks = 0
        for bucket in buckets:
            chosen = np.flatnonzero(bucket.of(inside[None])[0, 0, : bucket.distinct])
            slots = residual.slot[bucket.of(source[None])[0][:, chosen]]
            first_rows = (self._n_blocks + np.arange(len(chosen))) * self.n_times
            self._blocks.append((chosen, (first_rows + slots[:, None]) * self.n_times + slots))
            self._n_blocks += len(chosen)

    def derivatives(self, theta: Array) -> Array:
        return self._part.whole.jacobian(theta[self._part.where]).reshape(-1, self.n_times, self.n_times)

    def spread(self, values: Array) -> Array:
        """Return the (d, N) values as (subjects, T, d)."""
        result = np.zeros((self._n_subjects * self.n_times, len(values)))
        result[self.places] = values[:, self.rows].T
        return result.reshape(self._n_subjects, self.n_times, len(values))

    def spread_blocks(self, stacks: list[Array]) -> Array:
        """A stack for each bucket, as (distinct blocks, T, T)."""
        result = np.zeros((self._n_blocks, self.n_times, self.n_times))
        for stack, (chosen, places) in zip(stacks, self._blocks):
            result.ravel()[places] = stack[:, :, chosen]
        return result

    def gather_blocks(self, spread: Array, stacks: list[Array]) -> None:
        """The reverse, written into the stacks."""
        for stack, (chosen, places) in zip(stacks, self._blocks):
            stack[:, :, chosen] = spread.ravel()[places]
