"""How far each subject moves the estimate."""

import numpy as np

from longseq.arrays import Floats
from longseq.core.fit import Fit


def influence(fit: Fit) -> Floats:
    """(J - J_i)^-1 u_i: to first order, the estimate less the estimate without subject i. Subjects x p.

    A direction that only subject i informs is left out of its row.
    """
    size = np.sqrt(np.diag(fit.expected.total))
    others = (fit.derivative.sum(axis=0) - fit.derivative) / np.outer(size, size)
    # The ridge turns 0 / 0 into 0 and changes nothing else.
    return np.linalg.solve(others + 1e-11 * np.eye(len(size)), (fit.score / size)[:, :, None])[:, :, 0] / size
