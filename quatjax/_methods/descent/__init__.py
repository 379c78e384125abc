"""Levenberg-Marquardt: the step, the damping and the stopping rule, and their loop.

They know no framework and no sparse structure: `xp` is NumPy, `jax.numpy` or `torch`. They
branch only through a `Flow`, and leading axes are a batch of problems. `eps` is that of the
float type.
"""
