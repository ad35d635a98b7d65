"""Studies and their scenarios: the file format, the equations, the causal graph, the truth."""
