"""`qt.fuse`: a user's function of one element as one loop.

The function runs once on stand-ins for one element (`tracer`), and its operators become the
steps of a `graph`. That is run on the compiler's symbols to make a loop, or on whole batches
of tensors where no loop can run (`running`). `closure` finds what else the function reads.
"""
