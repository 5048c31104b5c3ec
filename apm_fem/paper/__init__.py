"""The figures and the numbers of Phys. Rev. E 102, 042601, computed again."""
