"""The questions to CUDA, with a mock for its answers."""

import contextlib

import pytest
from gpu_mocks import streams, torch


@pytest.mark.parametrize("handle", [0, 77])
def test_a_capture_is_looked_for_on_the_stream_of_the_device(handle, monkeypatch):
    current = []

    @contextlib.contextmanager
    def device(chosen):
        current.append(chosen.index)
        yield
        current.pop()

    gpus = torch.device("cuda", 0), torch.device("cuda", 1)
    monkeypatch.setattr(torch._C, "_cuda_getCurrentRawStream", lambda _: handle, False)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: current == [1])
    found = list(map(streams.is_capturing, [torch.device("cpu"), *gpus]))
    assert found == [False, False, handle != 0]
