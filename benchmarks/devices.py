"""The one place that knows which device a benchmark runs on.

Inputs are drawn on the CPU and then `put`, so each device gets the same numbers. A default
device would slow each of PyTorch's operators, and so favour the side that has fewer.
"""

import os
import sys

import jax

name = "cpu"


def add_option(parser):
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")


def is_gpu():
    return name == "cuda"


def use(chosen):
    """Without that device, the program says so and ends well."""
    global name
    name = chosen
    if not is_gpu():
        jax.config.update("jax_platforms", "cpu")
        return
    import torch

    if not torch.cuda.is_available():
        print("PyTorch finds no GPU, so nothing was timed.")
        sys.exit(0)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs some
    put(torch.zeros(1)).sin()  # so that no contender pays for CUDA's start
    wait()


def put(x):
    """A tensor, or anything else that has PyTorch's `to`."""
    return x.to(device=name)


def normal(*shape):
    import torch

    return put(torch.randn(shape))


def wait():
    """For all that PyTorch has queued, on any stream."""
    if name == "cuda":
        sys.modules["torch"].cuda.synchronize()


def described():
    """The GPU, and how quatjax runs on it."""
    import torch

    from quatjax._backends.torch.fusion import calls, cuda

    way = "are CUDA kernels, unless a warning says otherwise"
    if not calls.fuses(put(torch.zeros(1))):
        way = f"are NOT kernels, but operators: {cuda.obstacle() or 'fusion is turned off'}"
    return f"{torch.cuda.get_device_name()}, where quatjax's PyTorch calls {way}"


def peak_mebibytes(call):
    """What a call adds to PyTorch's memory on the GPU, at the most."""
    import torch

    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 2**20


def on_a_side_stream(call):
    import torch

    side = torch.cuda.Stream()

    def queued():
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            results = call()
        torch.cuda.current_stream().wait_stream(side)
        return results

    return queued


def replayed(call):
    """From a CUDA graph, which is captured after a first call has compiled the kernels."""
    import torch

    on_a_side_stream(call)()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = call()

    def replay(_owner_of_the_inputs=call):
        graph.replay()
        return results

    return replay
