"""Users' functions in Python, from a file or passed as objects."""
