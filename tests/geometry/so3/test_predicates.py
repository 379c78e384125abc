import numpy as np

import quatjax as qj

from assertions import close


def test_predicates():
    close(qj.is_unit([[1 + 1e-7, 0, 0, 0], [1.01, 0, 0, 0]]), [True, False])
    assert qj.is_unit([1.01, 0, 0, 0], atol=0.02)
    matrices = [np.eye(3), 1.01 * np.eye(3), np.diag([1, 1, -1])]
    close(qj.is_rotation_matrix(matrices), [True, False, False])
    close(
        qj.is_close(qj.identity(), -qj.from_rotvec([0.1, 0, 0]), atol=[0.09, 0.11]),
        [False, True],
    )
