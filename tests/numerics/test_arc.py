import jax
import mpmath
import numpy as np

from quatjax._numerics.arc import arc_ratio

from marks import in_both_precisions


@in_both_precisions
def test_fitted_arc_ratio_and_six_derivatives(dtype):
    w = np.linspace(0, 1, 41, dtype=dtype)
    for order in range(7):
        with mpmath.workdps(40):
            wanted = [
                mpmath.diff(
                    lambda x: mpmath.hyp2f1(1, 1, 1.5, (1 - x) / 2), float(x), order
                )
                for x in w
            ]
        got = np.asarray(jax.jit(arc_ratio, static_argnums=1)(w, order), float)
        assert np.abs(got - np.array(wanted, float)).max() <= 2 * np.finfo(dtype).eps * abs(
            wanted[0]
        )
