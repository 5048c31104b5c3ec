"""C kernels, and what compiles and feeds them."""
