"""A fitted model's W over its own units and new ones, which come last."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.distributions import CandidateLinks
from pymc_sw.distributions.candidate_w import CandidateW
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.distributions.known import ConvexW, KnownW, sparse_operator
from pymc_sw.distributions.operators import DenseW, Operator, SparseW
from pymc_sw.inputs import Weights, as_weights
from pymc_sw.inputs.messages import listing
from pymc_sw.logdet import Candidates
from pymc_sw.logdet.spectrum import row_sums_in

Align = Callable[[Weights, str], csr_array]


def has_w(operator: Operator) -> bool:
    """False for the model of ``sw.linear``, whose one matrix is empty."""
    return not isinstance(operator, SparseW) or bool(operator.candidates.matrices[0].nnz)


class EnlargedW:
    """``align`` puts a matrix in the order of ``units``, of which the first ``old`` were fitted."""

    def __init__(self, form: Form, W: Any, align: Align, units: Any, old: int) -> None:
        fitted, n = form.operator, len(units)
        #: Beside estimated links: the 0s and 1s of the given ones.
        self.links: Array | None = None
        #: With candidates: the enlarged slot of each fitted one.
        self.slots: Array | None = None
        if not has_w(fitted):
            operator: Operator = SparseW(Candidates([csr_array((n, n))]))
        elif isinstance(fitted, SparseW):
            operator = sparse_operator(_like_fitted(W, fitted), align, units)
        elif isinstance(fitted, CandidateW):
            operator = self._with_candidates(fitted, align(_one_matrix(W), "W"))
        else:
            assert isinstance(fitted, DenseW)
            operator, self.links = fitted, (align(_one_matrix(W), "W") != 0).toarray()
            self.links[:old, :old] = False
        self.form = replace(form, operator=operator, groups=None)

    def _with_candidates(self, fitted: CandidateW, given: csr_array) -> CandidateW:
        """The given links to and from new units become candidates too."""
        old, entries = fitted.links, given.tocoo()
        new = np.maximum(entries.row, entries.col) >= old.n
        added = csr_array((np.ones(new.sum()), (entries.row[new], entries.col[new])), given.shape)
        listed = old.matrix(1.0 * ~old.spare)
        listed.resize(given.shape)
        links = CandidateLinks(listed + added)
        self.links = (links.take(added) > 0) & ~links.spare
        self.slots = (links.positions[: old.n, None] < old.positions[..., None]).sum(2)
        return CandidateW(links, fitted.standardize)

    def w(self, given: Inputs) -> Array:
        """What the enlarged operator makes each draw's W from."""
        w = given.w
        if self.links is not None:
            w, (draws, rows, slots) = np.tile(self.links, (len(w), 1, 1)), np.nonzero(w)
            w[draws, rows, slots if self.slots is None else self.slots[rows, slots]] = True
        if self.form.simultaneous:
            self._check_invertible(given.rho.ravel(), w)
        return w

    def _check_invertible(self, rho: Array, w: Array) -> None:
        operator = self.form.operator
        if (np.abs(rho) * operator.radius(w) < 1).all():
            return
        if not (isinstance(operator, SparseW) and operator.candidates.admits(rho.min() - 1e-12, rho.max())):
            raise ValueError(
                f"The new units add so much weight to W that I - rho W may be singular at the fitted rho of "
                f"{rho[np.abs(rho).argmax()]:.3g}. Give them fewer links, or fit with a standardised W."
            )


def _one_matrix(W: Any) -> Weights:
    if isinstance(W, Mapping | ConvexW):
        raise ValueError("The model has a single W, so W= must be one matrix over the old and new units.")
    return W.w if isinstance(W, KnownW) else as_weights(W)


def _like_fitted(W: Any, fitted: SparseW) -> KnownW | ConvexW:
    """A bare matrix is standardised if the rows of the fitted one sum to 1."""

    def known(w: Any, matrix: csr_array) -> KnownW:
        return w if isinstance(w, KnownW) else KnownW(_one_matrix(w), row_sums_in([matrix], (0.0, 1.0)))

    matrices = dict(zip(fitted.names, fitted.candidates.matrices, strict=True))
    if len(matrices) == 1:
        return known(W, *matrices.values())
    given = W.matrices if isinstance(W, ConvexW) else W if isinstance(W, Mapping) else {}
    given = {str(name): w for name, w in given.items()}
    if given.keys() != matrices.keys():
        raise ValueError(
            f"The model combines the matrices {listing(matrices)}, so W= must be a dict or ConvexW with "
            f"those names{f', not {listing(given)}' * bool(given)}."
        )
    return ConvexW({name: known(given[name], matrix) for name, matrix in matrices.items()})
