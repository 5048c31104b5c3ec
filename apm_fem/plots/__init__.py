"""This package draws all pictures. It is the only one that imports matplotlib."""
