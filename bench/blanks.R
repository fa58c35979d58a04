# smcfcs on NHANES III, with the error of the repeats and the blanks together. Run by blanks.py as
#   Rscript blanks.R FILE TABLES ITERATIONS
# Prints the mean coefficients of a Cox fit and of a Weibull fit to the imputed tables.

arguments <- commandArgs(trailingOnly = TRUE)
library(survival)
survey <- read.csv(arguments[1])[c("t", "d", "sex", "age", "smoke", "diabetes", "sbp1", "sbp2")]
survey$sbp <- NA_real_
model <- "Surv(t, d) ~ sbp + sex + age + smoke + diabetes"
method <- c(sbp = "latnorm", smoke = "logreg")[names(survey)]
readings <- outer(names(survey) == "sbp", names(survey) %in% c("sbp1", "sbp2")) * 1
set.seed(1)
sink(nullfile())
imputed <- suppressMessages(smcfcs::smcfcs(
  survey, "coxph", model, ifelse(is.na(method), "", method),
  m = as.integer(arguments[2]), numit = as.integer(arguments[3]), errorProneMatrix = readings
))
sink()
fits <- sapply(imputed$impDatasets, function(table) {
  weibull <- survreg(as.formula(model), table)
  c(coef(coxph(as.formula(model), table, ties = "breslow")), -coef(weibull)[-1] / weibull$scale)
})
cat(rowMeans(fits), "\n")
