"""The flip law in C. Each law offers the kernels the same functions, those of `pairs.h`."""
