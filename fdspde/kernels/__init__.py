"""The package's inner loops, compiled by Numba.

A kernel takes plain arrays and numbers, releases the GIL and checks nothing: its caller answers for
the shapes. Kernels import nothing from the rest of the package, and know no model or contract. An
array "by node and path" has the shape ``(nodes, paths)``, and ``LANES`` is a SIMD vector's length.
"""
