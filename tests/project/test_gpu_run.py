"""`pytest -m gpu` is for an environment that the Makefile has not made."""

from pathlib import Path

import pytest

from processes import run


@pytest.mark.slow
def test_it_collects_without_the_packages_that_other_tests_need(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    result = run(
        """
import sys, pytest
missing = "hypothesis jaxlie matplotlib roma tqdm webencodings".split()
sys.modules.update(dict.fromkeys(missing))
sys.exit(pytest.main(["-m", "gpu", "--collect-only", "-q", "-p", "no:cacheprovider"]))
"""
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "tests/gpu/test_jax.py" in result.stdout
