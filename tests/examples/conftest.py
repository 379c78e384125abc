import importlib

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")


@pytest.fixture
def run(capsys, jax_defaults):
    def output(name, *arguments):
        importlib.import_module(name).main([str(x) for x in arguments])
        plt.close("all")
        return capsys.readouterr().out

    return output
