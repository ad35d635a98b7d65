library(survival)

# Each row's pseudo-value of having had the event by each time, from the pooled Kaplan-Meier curve.
pseudo_risks <- function(sample, times) {
  fit <- survfit(Surv(sample$outcome, sample$status) ~ 1, influence = TRUE)
  steps <- findInterval(times, fit$time)
  1 - sweep(length(sample$outcome) * fit$influence.surv[, steps], 2, fit$surv[steps], "+")
}

propensity <- function(sample, covariates) fitted(glm(sample$treatment ~ ., binomial, covariates))

# Kaplan-Meier curves after matching each row to its nearest in the other arm, and weighted means
# of the pseudo-values.
by_score <- function(sample, horizon) {
  score <- propensity(sample, sample$covariates)
  values <- pseudo_risks(sample, horizon)
  risks <- function(arm) {
    rows <- which(sample$treatment == arm)
    nearest <- sapply(score[-rows], function(own) rows[which.min(abs(score[rows] - own))])
    matched <- c(rows, nearest)
    curve <- survfit(Surv(sample$outcome[matched], sample$status[matched]) ~ 1)
    weights <- 1 / (if (arm == 1) score else 1 - score)[rows]
    data.frame(
      matching = 1 - summary(curve, times = horizon, extend = TRUE)$surv,
      iptw_pseudo = colSums(weights * values[rows, ]) / sum(weights)
    )
  }
  lapply(risks(1) - risks(0), setNames, horizon)
}

# A linear regression of the pseudo-values at each time, averaged, and then with its weighted
# residuals added.
by_outcome <- function(sample, horizon) {
  score <- propensity(sample, sample$treatment_covariates)
  values <- pseudo_risks(sample, horizon)
  model <- lm(values ~ ., cbind(sample$covariates, treated = sample$treatment))
  risks <- function(arm) {
    modelled <- predict(model, cbind(sample$covariates, treated = arm))
    weights <- (sample$treatment == arm) / if (arm == 1) score else 1 - score
    data.frame(
      g_formula_pseudo = colMeans(modelled),
      aiptw_pseudo = colMeans(modelled + weights * (values - modelled))
    )
  }
  lapply(risks(1) - risks(0), setNames, horizon)
}
