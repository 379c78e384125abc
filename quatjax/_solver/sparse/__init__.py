"""What the two sparse solvers share: the problem, and the iterations around the loop."""
