"""The back end that notes a solver's work on one problem as a script, for `_compiler`."""
