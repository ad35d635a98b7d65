"""What methods are written against: a table's rows, and the records of methods."""
