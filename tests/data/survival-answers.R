# Answers from R's survival package for weights, clusters and strata on cohort.csv.
# Run in this folder: Rscript survival-answers.R
library(survival)

cohort <- read.csv("cohort.csv")
i <- seq_len(nrow(cohort)) - 1
cohort$weight <- 0.5 + (i * 7) %% 11 / 4
cohort$family <- (i * 5) %% 31
cohort$site <- as.integer(i %% 3 == 0)
new <- data.frame(x1 = c(0.5, -1), x2 = c(125, 105), group = c(1, 0), site = c(0, 1))
times <- c(12, 18.5, 26.5)
given <- 10

refit <- function(case, weight) {
  formula <- Surv(entry, time, event) ~ x1 + x2 + group
  if ("strata" %in% case) formula <- update(formula, . ~ . + strata(site))
  data <- cohort
  data$w <- weight
  data$unit <- if ("cluster" %in% case) data$family else i
  coxph(formula, data, weights = w, cluster = unit, ties = "breslow", model = TRUE,
        control = coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 50))
}

curves <- function(fit, se = FALSE, ...) {
  lapply(1:2, function(row) survfit(fit, new[row, ], ctype = 1, stype = 2, se.fit = se, ...))
}
at <- function(curves, times) sapply(curves, function(s) summary(s, times = times)$surv)

# Survival, survival given a time, and the mean up to the last of `times`.
predictions <- function(fit) {
  s <- curves(fit)
  mean <- sapply(s, function(one) {
    edges <- c(0, one$time[one$time < max(times)], max(times))
    sum(diff(edges) * c(1, one$surv)[seq_len(length(edges) - 1)])
  })
  c(at(s, times), sweep(at(s, times), 2, at(s, given), "/"), mean)
}

answer <- function(case) {
  weight <- if ("weights" %in% case) cohort$weight else rep(1, length(i))
  unit <- if ("cluster" %in% case) cohort$family else i
  fit <- refit(case, weight)
  # survfit's own errors are not fully robust, so differentiate it in each unit's weight.
  influence <- sapply(unique(unit), function(u) {
    moved <- function(h) predictions(refit(case, weight * exp(h * (unit == u))))
    (moved(1e-4) - moved(-1e-4)) / 2e-4
  })
  list(
    coef = coef(fit), cov = vcov(fit), wald = fit$wald.test,
    log_likelihood = refit(case, weight / mean(weight))$loglik[2],
    martingale = residuals(fit, "martingale"),
    dfbeta_x1 = residuals(fit, "dfbeta", weighted = TRUE)[, 1],
    predictions = predictions(fit), prediction_se = sqrt(rowSums(influence^2)),
    median = sapply(curves(fit), quantile, probs = 0.5, conf.int = FALSE)
  )
}

cases <- list(plain = "", weights = "weights", cluster = "cluster", strata = "strata",
              all = c("weights", "cluster", "strata"))
json <- function(parts, indent) {
  paste0("{\n", paste0(indent, ' "', names(parts), '": ', parts, collapse = ",\n"), "\n", indent, "}")
}
numbers <- function(values) paste0("[", paste(sprintf("%.10g", values), collapse = ", "), "]")
writeLines(json(sapply(cases, function(case) json(sapply(answer(case), numbers), " ")), ""),
           "survival-answers.json")
