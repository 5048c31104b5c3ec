"""Work of many solves. Each `interface` has a study's settings and result, and loads no NumPy."""
