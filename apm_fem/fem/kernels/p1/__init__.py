"""The matrix of the paper's step on linear triangles."""
