size <- function(r) abs(r)
