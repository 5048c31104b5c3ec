"""The input meshes, which gmsh makes or users' files provide."""
