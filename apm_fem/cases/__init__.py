"""What was asked for: groups of settings, and case files. No numerical library is loaded."""
