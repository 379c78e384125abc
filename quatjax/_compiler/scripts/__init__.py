"""Whole computations on one problem's arrays, with loops and branches: *scripts*.

A script runs on as many problems at once as a vector has lanes. Each number of an array is
one vector, and a branch is taken if any lane asks for it.

| Step | Module |
| --- | --- |
| Arithmetic on `arrays` is noted as `statements` | `pieces` cuts a listing into some |
| Statements of one shape are merged into loop nests | `nests` |
| Nests become instructions, with compiled `routines` | `instructions` |
| Buffers get places | `assembly` |
| The instructions run on a batch | `executable`, with `llvm/interpreter` |

Only a nest's arithmetic is compiled. Shapes are in the instructions, so new ones compile
next to nothing, and scripts share what they have in common.
"""
