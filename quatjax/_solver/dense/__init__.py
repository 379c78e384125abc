"""Batches of small dense least-squares problems, solved on the device: `fit` and `pnp`.

In here axis 0 of every array is the batch, and n is the size of a problem's step.
"""
