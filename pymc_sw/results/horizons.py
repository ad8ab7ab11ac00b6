"""An operator's four multipliers, cumulated over the periods that follow a lasting change.

After h further periods, B's place is taken by ``f(W)``, with ``m(w) = (phi + eta w) / (1 - rho w)`` and

    f(w) = (1 + m(w) + ... + m(w)**h) / (1 - rho w).

For few units ``f(W)`` is formed. For many, ``f`` is expanded in powers of w, so that only ``tr(W**k)`` and
``sum(W**k)`` are needed. Those come from sparse products, and a known W needs them once for all draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._draws import batches
from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array
from pymc_sw.distributions.operators import Operator
from pymc_sw.logdet import spectrum
from pymc_sw.logdet.probes import Probes
from pymc_sw.logdet.series import mean_walks

#: Up to this many units, ``f(W)`` is formed.
_DENSE_UNITS = 100
#: The share of a series that may be cut off, and the fewest and most terms to try.
_TOLERANCE, _FEWEST_TERMS, _MOST_TERMS = 1e-6, 32, 2**16
#: Blocks of 32 probes, for a W that all draws share and for one that they do not.
_SHARED_BLOCKS, _OWN_BLOCKS = 8, 2


class Lags(NamedTuple):
    """Each draw's coefficients of ``W y[t]``, ``y[t - step]`` and ``W y[t - step]``."""

    rho: Array
    phi: Array
    eta: Array
    step: int = 1

    def at(self, draws: Array | slice) -> "Lags":
        return Lags(self.rho[draws], self.phi[draws], self.eta[draws], self.step)


def is_shared(w: Array) -> bool:
    """Do all draws have one W?"""
    return all(np.array_equal(each, w[0]) for each in w)


def cumulated_multipliers(operator: Operator, w: Array, lags: Lags, horizon: int) -> Array:
    """(draw, 4): ``tr(F)``, ``tr(FW)``, ``sum(F)`` and ``sum(FW)``, each over n, for ``F = f(W)``."""
    first, terms = csr_array(operator.matrix(w[0])), horizon // lags.step + 1
    n, found = first.shape[0], np.empty((len(w), 4))
    with one_blas_thread():
        if n <= _DENSE_UNITS:
            for batch in batches(len(w), n * n):
                transposed = operator.lag(w[batch], np.eye(n))
                found[batch] = _from_matrices(transposed, lags.at(batch), terms)
        elif is_shared(w):
            found = _from_series(first, lags, terms, _SHARED_BLOCKS)
        else:
            for draw in range(len(w)):
                matrix, own = csr_array(operator.matrix(w[draw])), lags.at(slice(draw, draw + 1))
                found[draw] = _from_series(matrix, own, terms, _OWN_BLOCKS)[0]
    return found


def _from_matrices(w: Array, lags: Lags, terms: int) -> Array:
    """``w`` is (draw, unit, unit). Transposing it changes neither traces nor sums."""
    identity, (rho, phi, eta) = np.eye(w.shape[-1]), (values[:, None, None] for values in lags[:3])
    inverse = np.linalg.inv(identity - rho * w)
    f = _sum_of_powers(inverse @ (phi * identity + eta * w), terms, np.matmul, identity) @ inverse
    both = np.stack([f, f @ w], 1)
    return np.hstack([np.linalg.trace(both), both.sum((2, 3))]) / len(identity)


def _from_series(w: csr_array, lags: Lags, terms: int, blocks: int) -> Array:
    radius = spectrum.radius([w]) or 1.0
    scaled, parts = w / radius, batches(len(lags.rho), 16 * _FEWEST_TERMS)
    series = [_coefficients(lags.at(part), terms, radius) for part in parts]
    orders = max(coefficients.shape[1] for coefficients in series)
    walks = mean_walks(scaled, orders)
    probes = Probes([w + w.T], blocks, seed=0)
    centered = probes.centered_traces(scaled, orders, _TOLERANCE)  # it stops where the rest is negligible
    traces = (walks + np.pad(centered, (0, orders + 1 - len(centered)))) / w.shape[0]
    moments = np.stack([traces[:-1], radius * traces[1:], walks[:-1], radius * walks[1:]], 1)
    return np.vstack([coefficients @ moments[: coefficients.shape[1]] for coefficients in series])


def _coefficients(lags: Lags, terms: int, radius: float) -> Array:
    """(draw, k): those of ``(w / radius)**k`` in f, by a Fourier transform of its values on a circle."""
    (rho, phi, eta), count = (values[:, None] for values in lags[:3]), _FEWEST_TERMS
    while count <= _MOST_TERMS:
        w = radius * np.exp(-1j * np.linspace(0, np.pi, count + 1))
        f = _sum_of_powers((phi + eta * w) / (1 - rho * w), terms, np.multiply, 1.0) / (1 - rho * w)
        coefficients = np.fft.irfft(f)
        rest = np.abs(coefficients)[:, ::-1].cumsum(1)[:, ::-1]
        needed = (rest > _TOLERANCE * rest[:, :1]).sum(1).max()
        if needed <= count:  # the upper half is empty, so nothing has wrapped around
            return coefficients[:, :needed]
        count *= 2
    raise ValueError(
        f"Effects by horizon cannot be summed for so many units with rho as far out as "
        f"{rho.flat[np.abs(rho).argmax()]:.5g}. sw.shock gives the path for one unit."
    )


def _sum_of_powers(m: Array, terms: int, times: np.ufunc, one: Array | float) -> Array:
    """``1 + m + ... + m**(terms - 1)``, doubling the number of terms for each of its binary digits."""
    total, power = one + 0 * m, m
    for digit in f"{terms:b}"[1:]:
        total, power = total + times(power, total), times(power, power)
        if digit == "1":
            total, power = total + power, times(power, m)
    return total
