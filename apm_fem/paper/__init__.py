"""This package computes the figures and numbers of Phys. Rev. E 102, 042601 again."""
