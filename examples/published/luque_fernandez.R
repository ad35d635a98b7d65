outcome_model <- function(sample) {
  glm(sample$outcome ~ ., binomial, cbind(sample$covariates, treated = sample$treatment))
}

logistic <- function(sample) exp(coef(outcome_model(sample))[["treated"]])

# AIPTW, and TMLE with one clever covariate, from logits on main effects. No score is clipped.
doubly_robust <- function(sample) {
  fit <- outcome_model(sample)
  logits <- sapply(0:1, function(t) predict(fit, cbind(sample$covariates, treated = t)))
  score <- fitted(glm(sample$treatment ~ ., binomial, sample$covariates))
  chances <- cbind(1 - score, score)
  received <- cbind(1 - sample$treatment, sample$treatment)
  augmented <- plogis(logits) + received * (sample$outcome - plogis(logits)) / chances

  clever <- sweep(1 / chances, 2, c(-1, 1), "*")
  step <- coef(glm(sample$outcome ~ 0 + rowSums(received * clever), binomial, offset = predict(fit)))

  effects <- function(by_row) {
    risk <- unname(colMeans(by_row))
    odds <- risk / (1 - risk)
    c(ate = risk[2] - risk[1], ate_odds_ratio = odds[2] / odds[1])
  }
  list(aiptw = effects(augmented), tmle = effects(plogis(logits + step * clever)))
}
