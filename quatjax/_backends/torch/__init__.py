"""The back ends on PyTorch: `eager` and `inductor` on operators, `fusion` on loops."""
