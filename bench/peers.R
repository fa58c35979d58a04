# Time a loop of SIMEX refits by one R peer, and print one JSON object. Run by peers.py as
#   Rscript peers.R PEER COHORT.csv ERROR_VARS FITS REPEATS
# Prints null if the peer's package is not installed.

arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
package <- if (peer == "prop.odds") "timereg" else "survival"
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) {
  cat("null\n")
  quit()
}

cohort <- read.csv(arguments[2])
error_var <- rep(as.numeric(strsplit(arguments[3], ",")[[1]]), each = nrow(cohort))
zetas <- rep_len(seq(0.25, 2, by = 0.25), as.integer(arguments[4]))
recorded <- as.matrix(cohort[-(1:3)])
entry <- cohort$entry
time <- cohort$time
event <- cohort$event
response <- Surv(entry, time, event)
control <- coxph.control()

refit <- switch(peer,
  coxph = function(w) {
    fit <- coxph(response ~ w, ties = "breslow", x = TRUE)
    residuals(fit, type = "dfbeta")
    coef(fit)
  },
  agreg.fit = function(w) {
    agreg.fit(w, response, strata = NULL, offset = NULL, init = NULL, control = control,
              weights = NULL, method = "breslow", rownames = NULL, resid = FALSE)$coefficients
  },
  prop.odds = function(w) {
    data <- data.frame(time, event, w)
    prop.odds(Event(time, event) ~ w1 + w2, data = data, n.sim = 0)$gamma
  }
)

naive <- refit(recorded)
set.seed(0)
seconds <- replicate(as.integer(arguments[5]), system.time(
  for (zeta in zetas) refit(recorded + rnorm(length(recorded), sd = sqrt(zeta * error_var)))
)[["elapsed"]])

cat(sprintf(
  '{"seconds": %.6f, "coef": [%s], "version": "R %s, %s %s"}\n',
  min(seconds), toString(sprintf("%.12g", naive)), getRversion(), package,
  packageDescription(package)$Version
))
