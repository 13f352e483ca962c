"""Small maps for the composition tests."""

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, kron


def lattice(rows, columns, islands=0):
    def line(count):
        return eye_array(count, k=1) + eye_array(count, k=-1)

    grid = kron(line(rows), eye_array(columns)) + kron(eye_array(rows), line(columns))
    links = csr_array(block_diag([grid, np.zeros((islands, islands))]))
    links.eliminate_zeros()
    return links
