"""Alignment of sets, and symmetry groups. `quatjax` exports their functions."""
