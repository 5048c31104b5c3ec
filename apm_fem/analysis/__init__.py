"""This package finds profiles, patterns, speeds and statistics in the densities of either solver."""
