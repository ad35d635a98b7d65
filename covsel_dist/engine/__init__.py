"""Running a study: one replicate as a pure function, planning, Dask, and clusters."""
