"""What the checker needs of PyTorch.

- `subject` gives a function's values and derivatives.
- `widening` lets it take float64, whatever float32 tensors it holds or makes.
- `lanes` evaluates it at many points at once, even if it writes in place or branches.
- `watching` puts its operators on a tape, to find the line at fault.
"""
