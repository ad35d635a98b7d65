# A probit BART of the outcome, from dbarts. Every effect is worked out in each posterior draw.
bart <- function(sample, trees = 100, draws = 500) {
  levels <- sort(unique(sample$treatment))
  x <- data.matrix(sample$covariates)
  given <- function(treatment) cbind(x, outer(rep_len(treatment, nrow(x)), levels, "=="))
  fit <- dbarts::bart(
    given(sample$treatment), sample$outcome, x.test = do.call(rbind, lapply(levels, given)),
    ntree = trees, ndpost = draws, nskip = 200, verbose = FALSE
  )
  risks <- array(pnorm(fit$yhat.test), c(draws, nrow(x), length(levels)))

  lapply(sample$effects, function(effect) {
    rows <- switch(effect$estimand,
      ate = TRUE, att = sample$treatment == effect$contrast[1],
      stop("This estimator gives the ATE and the ATT only.")
    )
    means <- sapply(match(effect$contrast, levels), function(t) rowMeans(risks[, rows, t]))
    if (effect$scale == "odds_ratio") means <- means / (1 - means)
    drawn <- if (effect$scale == "difference") means[, 1] - means[, 2] else means[, 1] / means[, 2]
    limits <- quantile(drawn, c(0.025, 0.975), names = FALSE)
    list(estimate = mean(drawn), se = sd(drawn), lower = limits[1], upper = limits[2])
  })
}
