"""The command `apm-fem` parses its flags, calls the library and prints the result."""
