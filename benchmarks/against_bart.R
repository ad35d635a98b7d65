# The peers of against_bart.py, as estimators for a study.

covariate_matrix <- function(sample) {
  x <- model.matrix(~ ., sample$covariates)[, -1, drop = FALSE]
  colnames(x) <- paste0("x", seq_len(ncol(x)))
  x
}

# BART with a BART propensity score among its covariates. For the ATE, the variance of the rows'
# effects over n turns the sample's interval into the population's.
bart <- function(sample, interval = "population") {
  draw <- function(x, y, ...) {
    dbarts::bart(x, y, ..., ntree = 200, nskip = 400, ndpost = 600, verbose = FALSE)
  }
  x <- covariate_matrix(sample)
  w <- as.numeric(sample$treatment == sample$contrast[1])
  x <- cbind(x, score = colMeans(pnorm(draw(x, w)$yhat.train)))
  fit <- draw(cbind(x, w = w), sample$outcome, x.test = cbind(x, w = 1 - w))
  mean_of <- if (all(sample$outcome %in% 0:1)) pnorm else identity
  gains <- sweep(mean_of(fit$yhat.train) - mean_of(fit$yhat.test), 2, 2 * w - 1, "*")
  if (sample$estimand == "att") gains <- gains[, w == 1]
  variance <- var(rowMeans(gains))
  if (interval == "population") variance <- variance + var(colMeans(gains)) / ncol(gains)
  list(estimate = mean(gains), se = sqrt(variance))
}

# A causal forest, with its doubly robust average.
grf <- function(sample) {
  forest <- grf::causal_forest(
    covariate_matrix(sample), sample$outcome, as.numeric(sample$treatment == sample$contrast[1]),
    num.trees = 1000, num.threads = 1, seed = sample$seed
  )
  target <- c(ate = "all", att = "treated")[[sample$estimand]]
  effect <- grf::average_treatment_effect(forest, target.sample = target)
  list(
    estimate = effect[["estimate"]], se = effect[["std.err"]],
    row_effects = predict(forest)$predictions
  )
}
