"""`qt.fuse`: a user's function of one element as one loop.

| Step | Modules |
| --- | --- |
| A call finds a trace that still fits | `function`, `cache`, `signature`, `closure` |
| If none does, the function runs on stand-ins | `tracer` and its two modes, `memory` |
| Its operators become the steps of a `graph` | `operators`, `composites`, `calls` |
| The graph runs on symbols, to make a loop | `formulas`, `pointwise`, `rows` |
| Or it runs on whole batches, where no loop can | `on_operators` |

`fit` traces a residual in the same way. `rolling` then finds its rows in the graph.
The checker, when it looks for a line, runs the function `as_written` instead.
"""
