import jax
import jax.numpy as jnp
import mpmath
import numpy as np

from quatjax._numerics.sinc import sinc_family

from marks import in_both_precisions


@in_both_precisions
def test_fitted_sinc_family_against_bessel_functions(dtype):
    u = np.r_[0, np.logspace(-6, 2.5, 120)].astype(dtype)
    for k, got in enumerate(jax.jit(sinc_family, static_argnums=1)(jnp.asarray(u), 7)):
        with mpmath.workdps(40):
            first = 1 / mpmath.fac2(2 * k - 1)
            wanted = np.array(
                [first * mpmath.hyp0f1(k + 0.5, -float(x) / 4) for x in u], float
            )
        # Rounding √u moves the angle by up to its own size in epsilons.
        allowed = 3 * np.finfo(dtype).eps * float(first) * np.maximum(1, np.sqrt(u) / 4)
        assert (np.abs(np.asarray(got, float) - wanted) <= allowed).all(), k
