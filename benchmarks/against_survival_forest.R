# The peer of against_survival_forest.py: draws one design's tables with grf's own generator, and
# runs its causal survival forest, with default settings, on the first of them.
suppressMessages(library(grf))
given <- commandArgs(trailingOnly = TRUE)
folder <- given[1]; design <- given[2]; n <- as.integer(given[3])
tables <- as.integer(given[4]); forests <- as.integer(given[5]); quantity <- given[6]
seed <- as.integer(given[7])

set.seed(1)
large <- replicate(20, generate_causal_survival_data(500, 5, n.mc = 4000, dgp = design), FALSE)
is_rmst <- quantity == "rmst"
horizon <- if (is_rmst) large[[1]]$Y.max else large[[1]]$y0
# grf's probability is that of surviving, and ours the risk.
truth <- mean(sapply(large, function(x) if (is_rmst) x$cate else -x$cate.prob))

found <- data.frame(table = seq_len(tables), horizon, truth, estimate = NA, se = NA, seconds = NA)
for (k in seq_len(tables)) {
  set.seed(seed + k)
  d <- generate_causal_survival_data(n, 5, n.mc = 1, dgp = design)
  write.csv(data.frame(d$X, W = d$W, Y = d$Y, D = d$D), file.path(folder, paste0(k, ".csv")), row.names = FALSE)
  if (k > forests) next
  time <- system.time({
    forest <- suppressWarnings(causal_survival_forest(
      d$X, d$Y, d$W, d$D, target = if (is_rmst) "RMST" else "survival.probability",
      horizon = horizon, num.threads = 1
    ))
    effect <- average_treatment_effect(forest)
  })
  found[k, 4:6] <- c(effect[[1]] * if (is_rmst) 1 else -1, effect[[2]], time[[1]] + time[[2]])
}
write.csv(found, file.path(folder, "forest.csv"), row.names = FALSE)
