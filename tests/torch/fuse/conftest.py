import pytest


@pytest.fixture(autouse=True)
def _seeded():
    pytest.importorskip("torch").manual_seed(0)


@pytest.fixture(params=[True, False], ids=["loop", "operators"])
def on_each_path(request):
    from fused import qt

    with qt.fusion(request.param):
        yield
