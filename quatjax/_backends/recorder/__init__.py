"""The back end that records a function of one element for `_compiler`."""
