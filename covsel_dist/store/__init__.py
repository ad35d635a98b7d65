"""A study's results: the dataset's schema, and the Zarr store that holds it."""
