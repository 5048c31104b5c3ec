"""The stripes in a lattice's samples: how many there are, where, and their time average."""
