"""Listings as vectorised loops for the CPU, through LLVM."""
