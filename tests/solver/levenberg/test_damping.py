import numpy as np

from quatjax._solver.levenberg import damping

from assertions import close

EPS = float(np.finfo(float).eps)


def factors(xp, array, first, *steps):
    """After each (gain ratio, whether to probe)."""
    state, found = damping.starting(array([first]), EPS, xp), []
    for gain, probes in steps:
        state = damping.after_step(state, array([gain]), array([probes]) > 0, EPS, xp)
        found.append(float(state.factor[0]))
    return np.array(found)


def test_nielsens_rule(xp, array):
    gains = [1, 0.5, 0.75, -1, -1, -1, 1e-30, -1]
    wanted = np.cumprod([0.1, 1, 0.875, 2, 4, 8, 2, 2])
    close(factors(xp, array, 1e-4, *((x, False) for x in gains)) / 1e-4, wanted)


def test_a_probe_takes_the_damping_off_once(xp, array):
    found = factors(xp, array, 1e-2, (0.5, True), (-1, False), (-1, False), (-1, True))
    close(np.log10(found), [-14, -11, -9, -7])


def test_the_largest_diagonal_fades_only_without_damping(xp, array):
    largest, diagonal = array([[100, 1]] * 3), array([[1, 2]] * 3)
    found = damping.remembered(
        largest, diagonal, array([1e-3, 1e-14, 1e-14]), array([1, 1, -1]), EPS, xp
    )
    close(found, [[100, 2], [10, 2], [100, 2]])


def test_a_collapse_is_of_any_column(array):
    now, before = array([[1, 1e-7], [1e-5, 0]]), array([[1, 1], [1, 0]])
    assert damping.has_collapsed(now, before).tolist() == [True, False]
