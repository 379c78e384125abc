"""The derivatives of a sparse solution, by the implicit function theorem."""
