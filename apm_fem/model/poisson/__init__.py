"""A lattice rule averaged over independent Poisson counts, as a table of polynomials.

The rate at which a particle leaves `own` for `other` is the mean of rule(i + 1, j, N + 1), where
i, j and N count the other particles of the two states and of the whole site. It depends on three
numbers: the total density, the two states' share of it, and the contrast between them.
"""
