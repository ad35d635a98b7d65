# Writes survey.json from survey.csv, which is simulated. Run it in this folder. Each answer is an
# estimate and its standard error, on the log scale for a ratio, and for CR2 its degrees of freedom.
suppressMessages({library(survey); library(estimatr); library(jsonlite)})
options(survey.lonely.psu = "adjust")
d <- read.csv("survey.csv")
d$school_number <- match(d$school, unique(d$school))
d$region <- d$school_number %% 4
d$crossover <- as.integer(d$school_number <= 3 | seq_len(nrow(d)) == nrow(d))
d$kept <- d$school_number > 2 & seq_len(nrow(d)) %% 5 > 0

effect <- function(fit) c(coef(fit)[[2]], SE(fit)[[2]])
cr2 <- function(...) {
  fit <- lm_robust(..., data = d, clusters = school, se_type = "CR2")
  c(fit$coefficients[[2]], fit$std.error[[2]], fit$df[[2]])
}
design <- function(ids, strata) svydesign(ids, strata = strata, weights = ~weight, data = d)
adjusted <- y ~ by_row + x1 + x2
both <- design(~school, ~region)
tight <- list(epsilon = 1e-13)
write_json(list(
  cr2 = list(
    adjusted = cr2(adjusted),
    weighted = cr2(adjusted, weights = d$weight),
    by_school = cr2(y ~ by_school + x1 + x2),
    crossover = cr2(y ~ crossover),
    dummies = cr2(y ~ by_row + x1 + x2 + factor(school))
  ),
  weighted = effect(svyglm(adjusted, design(~1, NULL))),
  stratified = effect(svyglm(adjusted, design(~1, ~region))),
  both = effect(svyglm(adjusted, both)),
  part_of_stratified = effect(svyglm(adjusted, subset(design(~1, ~region), kept))),
  part_of_both = effect(svyglm(adjusted, subset(both, kept))),
  by_school = effect(svyglm(y ~ by_school, design(~school, ~by_school))),
  ratio = effect(svyglm(event ~ by_row, both, family = quasipoisson(), control = tight)),
  odds_ratio = effect(svyglm(event ~ by_row, both, family = quasibinomial(), control = tight)),
  versions = sapply(c("survey", "estimatr"), function(p) paste(p, packageVersion(p)))
), "survey.json", digits = 13, pretty = TRUE)
