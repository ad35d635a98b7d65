# Simulates subgroups.csv, and writes subgroups-answers.csv from it. Run it in this folder. The
# levels of g share their schools, and x1 confounds in opposite ways in the first and the last.
suppressMessages({library(survey); library(estimatr); library(grf)})
set.seed(1)
n <- 1500
school <- sample(40, n, replace = TRUE)
g <- sample(3, n, replace = TRUE, prob = c(0.5, 0.3, 0.2))
x1 <- round(rnorm(n), 2)
x2 <- round(rnorm(n), 2)
slope <- c(0.7, 0.2, -0.7)[g]
t <- rbinom(n, 1, plogis(slope * x1 + 0.3 * x2))
y <- round(slope * x1 + 0.5 * x2 + t * (c(1, 1.2, 1.5)[g] + rnorm(40, sd = 0.5)[school]) + rnorm(n), 2)
d <- data.frame(
  school, region = school %% 4, weight = round(runif(n, 1, 4), 1), g = letters[g], x1, x2, t, y,
  event = as.integer(y > 1.5)
)
write.csv(d, "subgroups.csv", row.names = FALSE, quote = FALSE)

effects <- paste0("g", letters[1:3], ":t")
# The levels' effects, their standard errors, and Wald's chi-squared for their being equal.
summarised <- function(fit) {
  b <- coef(fit)[effects]
  v <- vcov(fit)[effects, effects]
  gaps <- diff(diag(3))
  wald <- t(gaps %*% b) %*% solve(gaps %*% v %*% t(gaps), gaps %*% b)
  df <- if (inherits(fit, "lm_robust")) fit$df[effects] else NA
  data.frame(estimate = b, se = sqrt(diag(v)), df, wald = c(wald))
}
model <- y ~ 0 + g + g:(t + x1 + x2)
design <- svydesign(~school, strata = ~region, weights = ~weight, data = d)
own <- causal_forest(cbind(x1, x2, g), y, t, seed = 1, num.threads = 1)
scores <- fitted(glm(t ~ g * (x1 + x2), binomial, d))
told <- causal_forest(cbind(x1, x2, g), y, t, W.hat = scores, seed = 1, num.threads = 1)
by_forest <- function(forest, target) {
  found <- sapply(1:3, function(k) average_treatment_effect(forest, target, subset = g == k))
  data.frame(estimate = found[1, ], se = found[2, ], df = NA, wald = NA)
}
answers <- list(
  rows = summarised(lm_robust(model, d, clusters = seq_len(n), se_type = "CR2")),
  clusters = summarised(lm_robust(model, d, clusters = school, se_type = "CR2")),
  survey = summarised(svyglm(model, design)),
  ratio = summarised(svyglm(event ~ 0 + g + g:t, design, family = quasipoisson())),
  grf = by_forest(own, "all"),
  grf_ate = by_forest(told, "all"),
  grf_att = by_forest(told, "treated")
)
answers <- cbind(case = rep(names(answers), each = 3), do.call(rbind, answers))
write.csv(answers, "subgroups-answers.csv", row.names = FALSE, quote = FALSE)
