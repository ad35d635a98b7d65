# The weighted log risk ratio. With the score's design matrix x, its variance allows for that fit.
log_ratio <- function(sample, score, x = NULL) {
  t <- sample$treatment
  weights <- cbind(t / score, (1 - t) / (1 - score))
  totals <- colSums(weights * sample$outcome)
  risks <- totals / colSums(weights)
  influence <- drop((weights * outer(sample$outcome, risks, "-")) %*% (c(1, -1) / totals))
  if (!is.null(x)) influence <- lm.fit(x * (t - score), influence)$residuals
  c(estimate = log(risks[[1]] / risks[[2]]), variance = sum(influence^2))
}

# Three ways to pool the same imputations: the effects, by Rubin's rules; the scores; or the score's
# coefficients, which are then applied to the mean imputed covariates. Only the first has an error.
imputed <- function(sample, imputations = 10) {
  rows <- cbind(sample$covariates, treated = sample$treatment, event = sample$outcome)
  tables <- mice::complete(mice::mice(rows, m = imputations, printFlag = FALSE), "all")
  designs <- lapply(tables, function(table) model.matrix(~ ., table[names(sample$covariates)]))
  fits <- lapply(designs, glm.fit, y = sample$treatment, family = binomial())

  each <- mapply(function(fit, x) log_ratio(sample, fitted(fit), x), fits, designs)
  ratio <- exp(mean(each["estimate", ]))
  variance <- mean(each["variance", ]) + (1 + 1 / imputations) * var(each["estimate", ])
  mean_design <- Reduce(`+`, designs) / imputations
  weighted <- function(score) exp(log_ratio(sample, score)[["estimate"]])
  list(
    MIte = c(ratio, ratio * sqrt(variance)),
    MIps = weighted(rowMeans(sapply(fits, fitted))),
    MIpar = weighted(plogis(drop(mean_design %*% rowMeans(sapply(fits, coef)))))
  )
}
