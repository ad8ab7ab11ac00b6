"""What moves of links ask of ``|A|``. The dense inverse answers, or random forests do.

``open_row`` writes a row's ``returns``, and ``close_row`` takes in a changed row. For several rows at once,
the change in ``log|A|`` is ``rows_log_det`` after the move less ``open_rows`` before it, and ``close_rows``
follows whether or not the move is kept. In a symmetric graph, ``open_pairs`` precedes a unit's pairs,
``pair_ratio`` is the ``|A'| / |A|`` under which a flip is drawn, and ``flip_pair`` tries to make it.
"""

from typing import TypeAlias

from pymc_sw._jit import by_type
from pymc_sw.kernels import determinant, forests, pair_inverse
from pymc_sw.kernels.determinant import Determinant
from pymc_sw.kernels.forests import Forests
from pymc_sw.kernels.pair_inverse import PairInverse

Jacobian: TypeAlias = Determinant | Forests

open_row = by_type({Determinant: determinant.open_row, Forests: forests.open_row})
close_row = by_type({Determinant: determinant.close_row, Forests: forests.close_row})

open_rows = by_type({Determinant: determinant.open_rows, Forests: forests.open_rows})
rows_log_det = by_type({Determinant: determinant.rows_log_det, Forests: forests.rows_log_det})
close_rows = by_type({Determinant: determinant.close_rows, Forests: forests.close_rows})

open_pairs = by_type({PairInverse: pair_inverse.open_pairs, Forests: forests.open_pairs})
pair_ratio = by_type({PairInverse: pair_inverse.pair_ratio, Forests: forests.pair_ratio})
flip_pair = by_type({PairInverse: pair_inverse.flip_pair, Forests: forests.flip_pair})
