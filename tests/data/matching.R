# Writes matching.json: what the R package Matching answers on tables in this folder.
suppressMessages(library(Matching))
sets <- list(
  "mixed-linear-500" = c("X1", "X2", "X4", "X5", "X7"),
  "discrete-binary-500" = c("X1", "X2", "X3", "X7", "X8", "X9")
)
cases <- expand.grid(
  table = names(sets), estimand = c("ate", "att", "atc"), neighbors = c(1, 4),
  distance = c("scaled", "mahalanobis", "propensity"), bias_correction = c(FALSE, TRUE),
  stringsAsFactors = FALSE
)
for (i in seq_len(nrow(cases))) {
  case <- cases[i, ]
  data <- read.csv(paste0(case$table, ".csv"))
  x <- as.matrix(data[sets[[case$table]]])
  on <- if (case$distance == "propensity") glm(data$T ~ x, family = binomial)$fitted else x
  fit <- function(neighbors) Match(
    data$Y, data$T, on, Z = x, estimand = toupper(case$estimand), M = case$neighbors,
    BiasAdjust = case$bias_correction, Weight = 1 + (case$distance == "mahalanobis"),
    Var.calc = neighbors, distance.tolerance = 1e-14
  )
  one <- fit(1)
  cases[i, c("estimate", "neighbor", "constant")] <- c(one$est, one$se, fit(0)$se)
}
jsonlite::write_json(list(sets = sets, cases = cases), "matching.json", digits = 12)
