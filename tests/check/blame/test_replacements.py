import operator

import numpy as np
import pytest

import quatjax as qj
from quatjax.check._blame import replacements


def test_each_function_that_is_advised_exists():
    for names in replacements._BY_OPERATOR.values():
        assert all(callable(operator.attrgetter(name)(qj)) for name in names)


@pytest.mark.slow
def test_each_function_has_the_values_by_which_it_is_known():
    further = {"to_euler": ["xyz"], "losses.squared_geodesic": [qj.identity()]}
    further["matrices.to_euler"] = further["to_euler"]
    found, names = set(), set()
    for given, results in replacements._jobs():
        for name, wanted in results.items():
            result = operator.attrgetter(name)(qj)(given, *further.get(name, []))
            parts = result if isinstance(result, tuple) else [result]
            names.add(name)
            if replacements._holds(np.concatenate(list(map(np.ravel, parts))), wanted):
                found.add(name)  # other inputs are in other libraries' conventions
    assert found == names


def test_a_function_with_another_job_gets_no_advice():
    torch = pytest.importorskip("torch")
    report = qj.torch.check.gradients(lambda v: (v @ v).sqrt() * v, torch.zeros(3))
    assert "quatjax" not in report.failures[0].cause
