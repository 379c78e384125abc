"""Functions of one problem's arrays, run as scripts on NumPy's batches."""

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

from quatjax._backends.solving import Standalone
from quatjax._backends.torch import scripts
from quatjax._backends.trees import tree_map


def as_script(function, *arrays):
    found = scripts.run(Standalone(function, ()), *map(torch.tensor, arrays))
    return tree_map(np.asarray, found)
