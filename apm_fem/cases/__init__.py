"""This package declares every setting and reads case files. It loads no numerical library."""
