# Simulates censored.csv, and writes R's answers for it to censored.json. Run it in this folder.
# An answer is an estimate and, where R has one, its standard error.
suppressMessages({library(survival); library(riskRegression); library(jsonlite)})
set.seed(1)
n <- 400
d <- data.frame(x = round(rnorm(n), 3), z = rbinom(n, 1, 0.4), weight = round(runif(n, 0.3, 3), 2))
d$t <- rbinom(n, 1, plogis(0.7 * d$x - 0.5 * d$z))
event <- rweibull(n, 1.3, 5 * exp(-0.5 * d$x - 0.4 * d$z + 0.4 * d$t))
leaves <- rexp(n, 0.12 * exp(0.4 * d$x))
d$time <- round(pmin(event, leaves), 6)
d$status <- as.integer(event <= leaves)
d$whole <- floor(d$time) # tied, and often 0
write.csv(d, "censored.csv", row.names = FALSE)

horizon <- 4
score <- fitted(glm(t ~ x + z, binomial, d, control = list(epsilon = 1e-13)))
versus <- function(values, se = NULL) c(values[2] - values[1], if (length(se)) sqrt(sum(se^2)))
kaplan_meier <- function(time, weights = NULL, ...) {
  fit <- survfit(Surv(time, d$status) ~ d$t, weights = weights, ...)
  at <- summary(fit, times = horizon)
  means <- unname(summary(fit, rmean = horizon)$table[, c("rmean", "se(rmean)")])
  list(risk = versus(1 - at$surv, at$std.err), rmst = versus(means[, 1], means[, 2]))
}
standardised <- function(fits) {
  each <- sapply(0:1, function(arm) {
    curves <- survfit(fits[[arm + 1]], transform(d, t = arm), se.fit = FALSE)
    c(1 - weighted.mean(summary(curves, times = horizon)$surv, d$weight),
      weighted.mean(summary(curves, rmean = horizon)$table[, "rmean"], d$weight))
  })
  list(risk = versus(each[1, ]), rmst = versus(each[2, ]))
}
tied <- function(formula, rows = TRUE) coxph(formula, d[rows, ], weights = weight, model = TRUE)
by_ate <- function(estimator) {
  fit <- ate(coxph(Surv(time, status) ~ t + x + z, f, x = TRUE), glm(t ~ x + z, binomial, f),
             coxph(Surv(time, status == 0) ~ t + x + z, f, x = TRUE),
             data = f, times = horizon, estimator = estimator, verbose = FALSE)
  list(risk = c(fit$diffRisk$estimate, fit$diffRisk$se), ratio = c(fit$ratioRisk$estimate, fit$ratioRisk$se))
}
f <- transform(d, t = factor(t))
ipw <- ifelse(d$t == 1, 1 / score, 1 / (1 - score))
# With every time taken as an event, only the horizon censors.
marginal <- coxph(Surv(pmin(time, horizon), time <= horizon) ~ t, d, weights = ipw / ave(ipw, t, FUN = sum), robust = TRUE)
write_json(list(
  kaplan_meier = kaplan_meier(d$time),
  tied = kaplan_meier(d$whole),
  survey = kaplan_meier(d$whole, d$weight, robust = TRUE)["risk"],
  ipw = lapply(kaplan_meier(d$time, ipw), head, 1),
  ipw_att = lapply(kaplan_meier(d$whole, ipw * score), head, 1),
  cox_common = standardised(rep(list(tied(Surv(whole, status) ~ t + x + z)), 2)),
  cox_by_arm = standardised(lapply(0:1, function(arm) tied(Surv(whole, status) ~ x + z, d$t == arm))),
  g_formula = by_ate("GFORMULA"),
  aiptw = by_ate("AIPTW"),
  hazard_ratio = exp(coef(marginal)[[1]]),
  versions = sapply(c("survival", "riskRegression"), function(p) paste(p, packageVersion(p)))
), "censored.json", digits = 12, pretty = TRUE)
