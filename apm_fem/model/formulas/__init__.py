"""The one symbolic form of laws and rules: traced from Python, stored as data, evaluated anywhere."""
