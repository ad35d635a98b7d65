# Weights g for the rows of x that sum to 1, lie between 0 and n^(-2/3), and minimise
#     (1 - zeta) |g|^2 + zeta max|target - x'g|^2.
# The dual problem is smooth, with a multiplier for the sum and two for each covariate.
balancing_weights <- function(x, target, zeta) {
  gaps <- sweep(x, 2, target)
  gaps <- cbind(1, gaps, -gaps)
  total <- c(1, numeric(2 * ncol(x)))
  weights <- function(m) pmin(pmax(drop(gaps %*% m) / (2 - 2 * zeta), 0), nrow(x)^(-2 / 3))
  dual <- function(m) {
    g <- weights(m)
    sum(g * gaps %*% m) - (1 - zeta) * sum(g^2) - m[1] + sum(m[-1])^2 / (4 * zeta)
  }
  slope <- function(m) {
    drop(crossprod(gaps, weights(m))) - total + (1 - total) * sum(m[-1]) / (2 * zeta)
  }
  best <- optim(
    total / nrow(x), dual, slope,
    method = "L-BFGS-B", lower = ifelse(total == 1, -Inf, 0), control = list(maxit = 5000, factr = 1e4)
  )
  if (best$convergence == 1) warning("The weights have not converged.")
  weights(best$par)
}

# Three estimates of the effect on the treated: by an elastic net of the controls' outcomes, by
# weighting those outcomes, and by the net together with its weighted residuals.
balancing <- function(sample, alpha = 0.9, zeta = 0.5) {
  x <- scale(as.matrix(sample$covariates))
  treated <- sample$treatment == 1
  y <- sample$outcome[!treated]
  fit <- glmnet::cv.glmnet(x[!treated, ], y, alpha = alpha)
  predicted <- drop(predict(fit, x))
  weights <- balancing_weights(x[!treated, ], colMeans(x[treated, ]), zeta)
  mean(sample$outcome[treated]) - c(
    elastic_net = mean(predicted[treated]),
    balance = sum(weights * y),
    residual_balance = mean(predicted[treated]) + sum(weights * (y - predicted[!treated]))
  )
}

many_clusters <- function(n, p, beta, overlap, clusters = 20) {
  j <- seq_len(p)
  b <- switch(beta,
    "very sparse" = j <= 10, "moderately sparse" = 9 * (j <= 10) + (j <= 100),
    "harmonic" = 1 / (9 + j), "dense" = 1 / sqrt(j)
  )
  member <- sample.int(clusters, n, replace = TRUE)
  x <- matrix(rnorm(clusters * p), clusters)[member, ] + rnorm(n * p)
  y0 <- 3 * sqrt(clusters / sum(b^2)) * drop(x %*% b) + rnorm(n)
  treated <- rbinom(n, 1, ifelse(member %% 2 == 1, overlap, 1 - overlap))
  data.frame(x, T = treated, Y0 = y0, Y1 = y0 + rexp(clusters)[member])
}
