"""Listings and scripts as CUDA C.

The `printer` writes a listing's arithmetic. `elementwise` makes of that a kernel with a
thread for each element, and `interpreter` one that runs a whole script. No source depends
on a size or a stride.
"""
