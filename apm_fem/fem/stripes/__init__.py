"""This package solves for bands and lanes as periodic 1D problems in their co-moving frame."""
