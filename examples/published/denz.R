library(survival)

true_difference <- function(table, times) {
  setNames(sapply(times, function(t) mean(table$time1 > t) - mean(table$time0 > t)), times)
}

kaplan_meier <- function(time, event, at, weights = NULL) {
  summary(survfit(Surv(time, event) ~ 1, weights = weights), times = at, extend = TRUE)$surv
}

# The difference of the two survival curves: by weighted Kaplan-Meier, by averaging a Cox model's
# curves, and by adding that model's weighted residuals to them.
adjusted <- function(sample) {
  labels <- unique(sub(".*:", "", sample$labels))
  at <- as.numeric(labels)
  time <- sample$outcome
  event <- sample$columns$event
  score <- fitted(glm(sample$treatment ~ ., binomial, sample$treatment_covariates))
  cox <- coxph(Surv(time, event) ~ ., cbind(sample$covariates, treated = sample$treatment))
  alive <- sweep(outer(time, at, ">"), 2, kaplan_meier(time, 1 - event, at), "/")

  curves <- function(arm) {
    rows <- sample$treatment == arm
    weights <- rows / if (arm == 1) score else 1 - score
    each <- survfit(cox, cbind(sample$covariates, treated = arm), se.fit = FALSE)
    modelled <- t(summary(each, times = at, extend = TRUE)$surv)
    data.frame(
      iptw = kaplan_meier(time[rows], event[rows], at, weights[rows]),
      g_formula = colMeans(modelled),
      augmented = colMeans(modelled + weights * (alive - modelled))
    )
  }
  lapply(curves(1) - curves(0), setNames, labels)
}
