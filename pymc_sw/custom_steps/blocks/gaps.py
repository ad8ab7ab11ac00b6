"""The update of missing responses and regressors."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from scipy import sparse

from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.parts import Part
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.distributions.gaps import GapsRV
from pymc_sw.distributions.regressors import product_in
from pymc_sw.kernels.gaps import Unknowns, error_equations, transposed
from pymc_sw.kernels.least_squares import Entries, least_squares


def _slopes_on(value: Tensor, mean: Tensor, reading: Reading) -> Tensor | None:
    """What multiplies the regressors whose gaps the value fills, if a mean holds them only as such sums."""
    if value not in reading.parents(mean):
        return pt.constant(0.0, dtype="float64")
    if mean is value or mean.type.broadcastable != reading.y.type.broadcastable:
        return None
    if product := product_in(mean):
        values, slopes = mean.owner.inputs
        own = values is value and product.gaps is reading.op(value).gaps
        return slopes if own and value not in reading.parents(slopes) else None
    if not isinstance(getattr(mean.owner.op, "scalar_op", None), ps.Add | ps.Identity):
        return None
    terms = [_slopes_on(value, term, reading) for term in mean.owner.inputs]
    return None if None in terms else pt.add(*terms)


def _regressor_slopes(value: Tensor, reading: Reading) -> list[Tensor] | None:
    """In ``mu`` and in ``lagged_mu``."""
    slopes = [_slopes_on(value, mean, reading) for mean in (reading.inputs.mu, reading.inputs.lagged_mu)]
    return slopes if None not in slopes and set() < reading.feeds(value) <= {"mu", "lagged_mu"} else None


def _is_response(value: Tensor, reading: Reading) -> bool:
    return (
        reading.inputs.y_missing is value
        and reading.feeds(value) == {"y_missing"}
        and reading.op(value).gaps is reading.form.gaps.model  # type: ignore[union-attr]
    )


class Imputation(Block):
    """All missing values at once, given the effects: the errors are linear in them, so they are Gaussian."""

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        own = [v for v in reading.reals if isinstance(reading.op(v), GapsRV) and reading.is_private(v)]
        plain = [value for value in own if value.ndim == 1 and reading.transform(value) is None]
        return [v for v in plain if _is_response(v, reading) or _regressor_slopes(v, reading)]

    def start_chain(self, target: Target, rungs: int) -> None:
        reading = self.reading
        models = [reading.op(value).gaps for value in self.values]
        #: For regressors, the slopes of their columns. Each column is a kind of unknown, and so is y.
        self.slopes = [
            Part(reading, slopes, _by_column(1 + gaps.columns.max())) if slopes else None
            for gaps, slopes in zip(models, (_regressor_slopes(v, reading) for v in self.values), strict=True)
        ]
        first_kinds = np.cumsum([0, *(1 + gaps.columns.max() for gaps in models[:-1])])
        self.unknowns = Unknowns(
            periods=np.concatenate([gaps.periods for gaps in models]),
            units=np.concatenate([gaps.units for gaps in models]),
            kinds=np.concatenate([gaps.columns + k for gaps, k in zip(models, first_kinds, strict=True)]),
            lag=target.form.time_lag or 1,
        )
        self.ends = np.cumsum([len(gaps) for gaps in models])[:-1]
        self.mean = np.concatenate([gaps.mean for gaps in models])
        self.flat = np.concatenate([gaps.flat for gaps in models])
        self.root = sparse.block_diag([gaps.root for gaps in models], format="csr")
        self._priors: dict[bool, tuple[sparse.csr_array, Entries, Array]] = {}

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        current = self.read(replica)
        equations = error_equations(
            self.unknowns,
            self.polynomials(replica),
            transposed(replica.target.kind.rows(replica.w, 1.0)),
            replica.draw_errors(inverse_temperature, rng),
            inverse_temperature * replica.precision * replica.weights,
        )
        self.write(replica, current + self.draw_change(current, equations, inverse_temperature, rng))

    def read(self, replica: Replica) -> Array:
        """All missing values, in the order of ``unknowns``."""
        return np.concatenate([replica.point[value.name] for value in self.values])

    def write(self, replica: Replica, values: Array) -> None:
        for value, entries in zip(self.values, np.split(values, self.ends), strict=True):
            replica.put(value.name, entries)

    def draw_change(
        self,
        current: Array,
        equations: tuple[Entries, Array],
        inverse_temperature: float,
        rng: np.random.Generator,
    ) -> Array:
        """Given the ``error_equations`` at the current values."""
        errors, residuals = equations
        prior, scores = self._prior_equations(current, inverse_temperature)
        prior = prior._replace(rows=prior.rows + len(residuals))
        matrix = Entries(*map(np.concatenate, zip(errors, prior, strict=True)))
        # The equations' residuals are standard normal, so fitting them to fresh noise gives a draw.
        targets = rng.standard_normal(len(residuals) + len(scores)) - np.append(residuals, scores)
        return least_squares(matrix, targets, len(current))

    def polynomials(self, replica: Replica) -> Array:
        """Those of ``error_equations``."""
        return np.concatenate([self._polynomials(replica, slopes) for slopes in self.slopes])

    def _prior_equations(self, current: Array, inverse_temperature: float) -> tuple[Entries, Array]:
        """Flat entries have none on the cold rung, and on the others those of ``Reading.stand_in``."""
        hot = inverse_temperature < 1
        if hot not in self._priors:
            root, flat = self.root[~self.flat | hot], self.flat[~self.flat | hot]
            listed = root.tocoo()
            entries = Entries(listed.row.astype(np.int64), listed.col.astype(np.int64), listed.data)
            self._priors[hot] = root, entries, flat
        root, entries, flat = self._priors[hot]
        scales = np.where(flat, math.sqrt(1 - inverse_temperature), 1.0)
        scaled = entries._replace(values=entries.values * scales[entries.rows])
        return scaled, scales * (root @ (current - self.mean))

    @staticmethod
    def _polynomials(replica: Replica, slopes: Part[Array] | None) -> Array:
        """(kind, period, power of W): what a unit of y, or of each regressor, adds to the errors."""
        form, rho = replica.target.form, replica.rho
        if slopes is not None:
            now = -slopes(replica.point)
            terms = np.stack([now, 0 * now], 1)
        elif form.dynamic:
            _, phi, eta = form.feedback(rho, *replica.target.phi_and_eta(replica.dynamics))
            terms = np.array([[[1.0, 0.0 if form.error else -rho], [-phi, -eta]]])
        else:
            spatial = 0.0 if form.error else -rho
            terms = np.array([[[1.0, spatial * form.simultaneous], [0.0, spatial * bool(form.time_lag)]]])
        polynomials = np.zeros((len(terms), 2, 3))
        polynomials[..., :2] = terms
        if form.error:  # all of that passes through I - rho W
            polynomials[..., 1:] -= rho * terms
        return polynomials


def _by_column(count: int) -> Callable[..., Array]:
    """From slopes in ``mu`` and ``lagged_mu``, which may be a single 0, to (column, 2)."""
    return lambda *slopes: np.column_stack(
        [part[:count] if part.ndim else np.zeros(count) for part in slopes]
    )
