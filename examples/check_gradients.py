"""Sweep the exponentials of quatjax and of two peers for wrong derivatives."""

import argparse
import importlib.util

from jax.scipy.spatial.transform import Rotation

import quatjax as qj

from common import add_plot_option, save


def subjects():
    yield "jax.scipy from_rotvec", lambda v: Rotation.from_rotvec(v).as_quat(), "rotvec"
    if importlib.util.find_spec("jaxlie"):
        import jaxlie

        yield "jaxlie SE3.exp", lambda twist: jaxlie.SE3.exp(twist).wxyz_xyz, "twist"
    else:
        print("jaxlie is not installed; it is in the extra quatjax[peers]\n")
    yield "quatjax se3.exp", qj.se3.exp, "twist"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, choices=[1, 2], default=2)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    axes = None
    for name, function, kind in subjects():
        report = qj.check.sweep(function, kind, order=options.order)
        print(f"{name}: {report}\n")
        if options.plot:
            axes = qj.plot.sweep(report, axes, label=name)
    if options.plot:
        save(axes, options.plot)


if __name__ == "__main__":
    main()
