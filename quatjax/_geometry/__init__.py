"""The groups and what is built on them. A file holds kernels, rules and public forms."""
