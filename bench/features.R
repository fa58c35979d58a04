# Time the nearest peers in R of jaxlbs's features, and print one JSON object. Run by features.py as
#   Rscript features.R COHORT.csv FORMULA

suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
formula <- as.formula(paste("Surv(age_in, age_out, died) ~", gsub("C\\(", "factor(", arguments[2])))
model <- coxph(formula, cohort, x = TRUE)
new <- cohort[1:2, ]

jobs <- list(
  coxph = function() coxph(formula, cohort),
  cox.zph = function() cox.zph(model),
  survfit = function() survfit(model, new),
  martingale = function() residuals(model),
  dfbeta = function() residuals(model, "dfbeta"),
  concordance = function() concordance(model)
)
repeats <- max(1, 20000 %/% nrow(cohort))
seconds <- sapply(jobs, function(job) system.time(for (i in 1:repeats) job())[["elapsed"]] / repeats)
cat(sprintf("{%s}\n", toString(sprintf('"%s": %.6f', names(seconds), seconds))))
