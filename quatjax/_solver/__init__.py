"""Nonlinear least squares: one Levenberg-Marquardt loop, and three ways to solve its steps.

`docs/architecture.md` follows a problem through these folders.
"""
