"""The command `apm-fem`: parse, call the library, print."""
