"""Kernels as machine code: how it is made, named, kept and loaded.

Only `compiler` and `entry_point` import numba, and only a kernel that no cache has imports them.
"""
