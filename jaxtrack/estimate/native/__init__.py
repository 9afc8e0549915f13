"""The paper's model on a CPU, as loops that Numba compiles: a shortcut past the JAX kernels.

XLA gives each output of a scan's step a loop of its own, which repeats the step's arithmetic. Here
one loop over a few tracks does a whole step, in vector registers.
"""
