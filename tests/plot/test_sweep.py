import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import quatjax as qj
from quatjax.check import Finding, Measurement, Report


def marks(ax, row):
    """The angles of each verdict in a row."""
    lines = [x for x in ax.lines if x.get_linestyle() == "None" and x.get_ydata()[0] == row]
    return {line.get_label(): list(line.get_xdata()) for line in lines}


def rows(ax):
    return [x.get_text() for x in ax.get_yticklabels()]


def test_each_order_has_a_row_that_names_its_failing_angles():
    errors = {0: np.nan, 1e-8: 0.5, 1e-4: 0.25, 1: 1e-12, np.pi: 0.1, None: 0.1}
    measured = [Measurement(str(x), x, 1, 1e-13) for x in errors]
    measured += [Measurement(str(x), x, 2, error) for x, error in errors.items()]
    failures = [Finding(str(x), "", order=2) for x in errors if x != 1]
    ax = qj.plot.sweep(Report(tuple(failures), (), tuple(measured)))
    assert rows(ax) == ["1st derivative", "2nd derivative"]
    assert set(marks(ax, 0)) == {"right"}
    found = marks(ax, 1)
    assert (found["NaN or infinite"], found["right"]) == ([0], [1])
    assert found["wrong"][:3] == [1e-8, 1e-4, np.pi]
    assert [x.get_text() for x in ax.texts] == [
        "ok; worst relative error 1.0e-13",
        "FAILS at 0 to 0.0001, π rad and inputs with no angle; "
        "worst relative error 5.0e-01",
    ]
    places = ax.transData.transform([(x, 0) for x in (0, 1e-30, 1e-8, 1, 3, np.pi, 6.3)])
    assert (np.diff(places[:, 0]) > 0).all()


@pytest.mark.slow
def test_a_value_that_fails_and_a_kink_show_and_reports_add_up(jax_defaults):
    def unguarded(v):
        return jnp.sin(jnp.linalg.norm(v)) * v / jnp.linalg.norm(v)

    bad = qj.check.sweep(unguarded, "rotvec", order=1)
    ax = qj.plot.sweep(pickle.loads(pickle.dumps(bad)), label="bad")
    kinked = qj.check.sweep(qj.to_rotvec, "quaternion", order=1)
    assert qj.plot.sweep(kinked, ax, label="ours") is ax
    assert rows(ax) == ["bad\nvalue", "bad\n1st derivative", "ours\n1st derivative"]
    assert marks(ax, 0)["NaN or infinite"] == [0]
    assert ax.texts[0].get_text() == "FAILS at 0 rad; not finite"
    assert set(marks(ax, 2)) == {"right", "kink or pole"}
    assert marks(ax, 2)["kink or pole"] == [np.pi]


def test_a_users_figure_keeps_its_size_and_must_be_flat():
    report = Report((), (), (Measurement("", 1.0, 1, 0.0),))
    ax = plt.figure(figsize=(3, 2)).add_subplot()
    assert qj.plot.sweep(report, ax).figure.get_size_inches().tolist() == [3, 2]
    with pytest.raises(ValueError, match="plain 2D axes"):
        qj.plot.sweep(report, plt.figure().add_subplot(projection="3d"))
