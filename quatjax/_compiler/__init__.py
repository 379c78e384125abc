"""From arithmetic on one element to a loop over many, and to the loops of its derivatives.

It imports no framework and knows no geometry. `docs/architecture.md` follows a call.
"""
