library(splines)
source("helper.R")
options(digits = 10)
slopes <- read.csv("slopes.csv")$slope
offsets <- rnorm(2)
cutoff <- 0.1
link <- function(x) plogis(x)
print.unused <- function(x, ...) invisible(x)

draw <- function(n, spread = 1) {
  x <- matrix(rnorm(2 * n), n) + rep(offsets, each = n) / 10
  y0 <- drop(x %*% slopes) + size(bs(x[, 2], df = 3)[, 1]) + spread * rnorm(n)
  data.frame(a = x[, 1], b = x[, 2], T = rbinom(n, 1, link(x[, 1])), Y0 = y0, Y1 = y0 + 2)
}

pick <- function(step) {
  names(step$covariates)[size(cor(step$covariates, step$response)) > cutoff * runif(1)]
}

noisy <- function(sample, share = 0.01) {
  fit <- lm(Y ~ ., cbind(sample$covariates, Y = sample$outcome, T = sample$treatment))
  list(estimate = coef(fit)[["T"]] + share * (rnorm(1) + sample$seed / 2^31), se = 0.5)
}
