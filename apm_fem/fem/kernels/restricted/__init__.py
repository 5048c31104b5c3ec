"""Kernels for restricted hopping."""
