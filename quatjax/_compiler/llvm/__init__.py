"""Listings as vectorised loops for the CPU, through LLVM.

Elements pass through a small *block* of memory, which has a vector for each component. The
`movers` fill and empty it, and a listing's kernel, from the `printer`, computes in it. The
`driver` calls them in the order that one of the `schedules` gives. Only a kernel is
compiled for each listing, and only a schedule depends on shapes and strides.
"""
