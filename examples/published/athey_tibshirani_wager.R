# A causal forest from grf. Centring takes a forest's predictions off the outcome and the treatment.
forest <- function(sample, centred = TRUE, num.trees = 2000) {
  fit <- grf::causal_forest(
    as.matrix(sample$covariates), sample$outcome, sample$treatment,
    Y.hat = if (!centred) mean(sample$outcome), W.hat = if (!centred) mean(sample$treatment),
    num.trees = num.trees, ci.group.size = 1, num.threads = 1, seed = sample$seed
  )
  effects <- predict(fit, as.matrix(sample$test), num.threads = 1)$predictions
  list(estimate = mean(effects), row_effects = effects)
}

ten_times_mse <- function(answer, true_row_effects) {
  10 * mean((answer$row_effects - true_row_effects)^2)
}
