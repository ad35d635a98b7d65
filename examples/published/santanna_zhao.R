# Least squares on the group, the period, their product and the covariates.
fixed_effects <- function(sample) {
  rows <- cbind(sample$covariates, group = sample$treatment)
  rows <- if (is.null(sample$columns$before)) {
    cbind(rows, post = sample$columns$post, y = sample$outcome)
  } else {
    rbind(cbind(rows, post = 0, y = sample$columns$before), cbind(rows, post = 1, y = sample$outcome))
  }
  coef(lm(y ~ . + group:post, rows))[["group:post"]]
}

# The odds of treatment under which the controls have just the treated rows' means of x.
tilted_odds <- function(x, treated) {
  odds <- function(b) exp(drop(x %*% b))
  best <- optim(
    glm.fit(x, treated, family = binomial())$coefficients,
    function(b) mean(ifelse(treated, -x %*% b, odds(b))),
    function(b) colMeans(x * ifelse(treated, -1, odds(b))),
    method = "BFGS", control = list(reltol = 1e-12)
  )
  odds(best$par)
}

# The improved doubly robust estimator: tilted odds, and an outcome model that is weighted by them.
# Neither fit then adds to the variance. For cross-sections this is the form that does not model
# the treated rows' outcomes.
improved <- function(sample) {
  x <- model.matrix(~ ., sample$covariates)
  treated <- sample$treatment == 1
  odds <- tilted_odds(x, treated)

  # Each row's influence on the groups' difference in y within some rows, plus that difference.
  difference <- function(y, rows) {
    weights <- odds * (rows & !treated)
    residual <- drop(y - x %*% lm.wfit(x, y, weights)$coefficients)
    part <- function(w) {
      centre <- weighted.mean(residual, w)
      centre + w / mean(w) * (residual - centre)
    }
    part(as.numeric(rows & treated)) - part(weights)
  }
  terms <- if (is.null(sample$columns$before)) {
    post <- sample$columns$post == 1
    difference(sample$outcome, post) - difference(sample$outcome, !post)
  } else {
    difference(sample$outcome - sample$columns$before, TRUE)
  }
  c(mean(terms), sd(terms) / sqrt(length(terms)))
}
