"""Results for readers: performance measures, tables, plots and HTML."""
