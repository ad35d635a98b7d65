# A generator and two cheap estimators, which both tools run. The true effect is 2.

patients <- function(n, confounding) {
  table <- as.data.frame(replicate(5, rnorm(n)))
  table$T <- as.integer(runif(n) < plogis(confounding * (table$V1 + table$V2)))
  table$Y0 <- table$V1 - 0.5 * table$V2 + table$V4 + rnorm(n)
  table$Y1 <- table$Y0 + 2
  table
}

adjusted <- function(sample) {
  rows <- data.frame(outcome = sample$outcome, treated = sample$treatment, sample$covariates)
  fit <- lm(outcome ~ ., rows)
  c(estimate = coef(fit)[["treated"]], se = sqrt(vcov(fit)["treated", "treated"]))
}

hajek <- function(sample) {
  treated <- sample$treatment == 1
  scores <- glm(treated ~ ., binomial(), data.frame(treated, sample$covariates))$fitted.values
  weights <- 1 / ifelse(treated, scores, 1 - scores)
  arm_mean <- function(arm) sum((weights * sample$outcome)[arm]) / sum(weights[arm])
  c(estimate = arm_mean(treated) - arm_mean(!treated))
}
