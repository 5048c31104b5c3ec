"""A mesh spread over the ranks, of which none holds the whole. Every function is collective."""
