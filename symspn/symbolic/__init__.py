"""Kernels by policy, and the exact solution of the embedded chain."""
