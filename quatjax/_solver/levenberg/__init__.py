"""Levenberg-Marquardt: the step, the damping and the stopping rule, and their loop.

They know no framework and no sparse structure, and branch only through a `ControlFlow`. An
`Array` here may be NumPy's too, its leading axes are a batch of problems, and `eps` is that
of its float type.
"""
