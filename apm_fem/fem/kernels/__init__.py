"""This package holds the C kernels, their compiler, and the classes that call them."""
