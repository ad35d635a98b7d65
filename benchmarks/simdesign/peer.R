# functions.toml in SimDesign: Rscript peer.R REPLICATES WORKERS
# It prints SimDesign's version, and each estimator's mean over all the replicates.
source("functions.R")
given <- as.integer(commandArgs(trailingOnly = TRUE))
suppressPackageStartupMessages(library(SimDesign))

results <- runSimulation(
  design = createDesign(n = c(200, 600), confounding = c(0.25, 0.5)),
  replications = given[[1]],
  generate = function(condition, fixed_objects) patients(condition$n, condition$confounding),
  analyse = function(condition, dat, fixed_objects) {
    outcome <- dat$Y0 + dat$T * (dat$Y1 - dat$Y0)
    sample <- list(covariates = dat[paste0("V", 1:5)], treatment = dat$T, outcome = outcome)
    c(adjusted = adjusted(sample), hajek = hajek(sample))
  },
  summarise = function(condition, results, fixed_objects) colMeans(results),
  parallel = given[[2]] > 1, ncores = given[[2]], seed = 11:14, save = FALSE, verbose = FALSE
)
cat(format(packageVersion("SimDesign")), mean(results$adjusted.estimate), mean(results$hajek.estimate))
