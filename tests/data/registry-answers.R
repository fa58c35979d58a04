# Answers from R's survival package for ties, offsets, frequencies, strata and start-stop rows.
# Run in this folder: Rscript registry-answers.R
library(survival)

cohort <- read.csv("cohort.csv")
i <- seq_len(nrow(cohort)) - 1
cohort <- transform(cohort, id = i, weight = 0.5 + (i * 7) %% 11 / 4, site = as.integer(i %% 3 == 0),
                    ward = i %% 2, count = 1 + i %% 4 %% 3, shift = cos(i), arm = c("a", "b", "c")[1 + i %% 7 %% 3])
new <- data.frame(x1 = 0.5, x2 = 125, group = 1, site = 0, ward = 1, shift = 0.3, arm = "b")
times <- c(12, 18.5, 26.5)
control <- coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 50)
base <- Surv(entry, time, event) ~ x1 + x2 + group

answer <- function(fit, new, ..., curve = TRUE) {
  found <- list(coef = coef(fit), cov = vcov(fit))
  if (curve) found$survival <- summary(survfit(fit, new, stype = 2, se.fit = FALSE, ...), times = times)$surv
  found
}
refit <- function(formula = base, data = cohort, ties = "efron", weighted = FALSE) {
  data$w <- if (weighted) data$weight else 1
  environment(formula) <- environment()
  coxph(formula, data, weights = w, cluster = id, ties = ties, model = TRUE, control = control)
}

copies <- cohort[rep(i + 1, cohort$count), ]
copies$id <- seq_len(nrow(copies))
visits <- survSplit(Surv(entry, time, event) ~ ., cohort, cut = c(12, 20), episode = "visit")
visits$x1 <- visits$x1 + sin(visits$id * visits$visit)
path <- data.frame(entry = c(0, 12, 20), time = c(12, 20, 99), event = 0, x1 = c(0.5, -1, 1), x2 = 125, group = 1, id = 1)
changing <- refit(data = visits, ties = "breslow")

cases <- list(
  efron = c(answer(refit(), new), list(martingale = residuals(refit(), "martingale"))),
  weighted = answer(refit(weighted = TRUE), new, curve = FALSE),
  offset = answer(refit(update(base, . ~ . + offset(shift))), new),
  frequency = answer(refit(data = copies), new),
  strata = answer(refit(update(base, . ~ . + strata(site, ward))), new),
  interaction = answer(refit(Surv(entry, time, event) ~ x1 + arm + I((arm == "b") * site) + I((arm == "c") * site) + strata(site)), curve = FALSE),
  subject = c(answer(changing, curve = FALSE), list(
    survival = summary(survfit(changing, path, id = id, stype = 2, se.fit = FALSE), times = times)$surv,
    martingale = residuals(changing, "martingale", collapse = visits$id))),
  nothing = list(survival = summary(survfit(Surv(entry, time, event) ~ 1, cohort, stype = 2), times = times)$surv,
                 se = summary(survfit(Surv(entry, time, event) ~ 1, cohort, id = id, stype = 2, robust = TRUE), times = times)$std.chaz)
)
json <- function(parts, indent) {
  paste0("{\n", paste0(indent, ' "', names(parts), '": ', parts, collapse = ",\n"), "\n", indent, "}")
}
numbers <- function(values) paste0("[", paste(sprintf("%.10g", values), collapse = ", "), "]")
writeLines(json(sapply(cases, function(case) json(sapply(case, numbers), " ")), ""), "registry-answers.json")
