"""Users' data: from a file as it was saved, or a data frame, to arrays."""
