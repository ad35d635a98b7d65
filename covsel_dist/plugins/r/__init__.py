"""Users' R functions, which an R process beside this one runs. They need base R only."""
