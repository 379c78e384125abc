"""Methods built on the maps that have no public module of their own."""
