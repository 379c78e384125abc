import pytest

import quatjax as qj
from quatjax._backends import call_on
from quatjax._solver.dense.reprojection import UNKNOWNS, Reprojection
from quatjax._solver.dense.residuals import Inputs, Residuals

from assertions import close
from small_problems import views


def test_the_closed_forms_are_those_of_autodiff(rng):
    torch = pytest.importorskip("torch")
    from quatjax._backends.torch import eager as on_torch

    points, pixels, poses = map(torch.tensor, views(rng, 2, 5, noise=0.1))
    factors = torch.tensor(rng.uniform(0.5, 2, (2, 5)))
    given = Inputs((points, pixels, factors > 0, factors), torch.ones(2, 1))
    values = torch.cat([poses[:, 4:], qj.torch.conjugate(poses[:, :4])], 1)
    step, forces = (torch.tensor(rng.normal(size=x)) for x in ((2, 6), (2, 5, 2)))

    def derivatives(kind):
        found = kind.expanded(Reprojection(UNKNOWNS, None), given, values)
        return *found.linearized(), found.second_derivative(step), found.remainder(forces)

    close(*(call_on(on_torch, derivatives, x) for x in (Reprojection, Residuals)))
