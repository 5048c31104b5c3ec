"""Stationary bands and lanes, as periodic problems in one dimension in their own frame."""
