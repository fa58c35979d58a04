# Writes pooling-answers.json: Rscript tests/data/pooling-answers.R, from the project's root.
# Each of five "imputed" tables has every seventh x1 replaced by a fixed function of its row.
library(survival)
cohort <- read.csv("tests/data/cohort.csv")
row <- seq_len(nrow(cohort)) - 1
fits <- mice::as.mira(lapply(1:5, function(k) {
  cohort$x1 <- ifelse(row %% 7 == 0, cos(k * row), cohort$x1)
  fit <- coxph(Surv(entry, time, event) ~ x1 + x2, cohort, ties = "breslow", robust = TRUE, id = row)
  fit$naive.var <- NULL # so that the sandwich is what is pooled
  fit
}))
pooled <- mice::pool(fits)$pooled
joint <- mitml::testConstraints(fits$analyses, constraints = c("x1", "x2"), df.com = pooled$dfcom[1])$test
jsonlite::write_json(list(
  source = paste("R mice", packageVersion("mice"), "and mitml", packageVersion("mitml")),
  coef = pooled$estimate, se = sqrt(pooled$t), df = pooled$df, missing_share = pooled$lambda,
  f = joint[, "F.value"], p_value = joint[, "P(>F)"]
), "tests/data/pooling-answers.json", digits = I(12), auto_unbox = TRUE, pretty = TRUE)
