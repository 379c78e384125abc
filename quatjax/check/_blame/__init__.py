"""Finds the lines that cause a failure. Nothing here runs for a check that passes.

- `runs` repeats a symptom on a tape, if need be with some operations altered.
- `not_finite`, `rules`, `choices` and `cancellation` each look for one kind of fault.
- `investigation` asks them in turn, and `sources` turns their answer into lines.
- `replacements` knows which function of quatjax does the same job.
"""
