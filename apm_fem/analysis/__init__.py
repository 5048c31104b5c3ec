"""Profiles, patterns, speeds and statistics of fields from either solver."""
