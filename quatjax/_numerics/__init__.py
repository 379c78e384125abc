"""Numerics on short vectors: lengths, the smooth scalars and small linear algebra."""
