# Writes the two files beside it, which test_containers.py reads.
born <- as.Date("1965-03-20") + 0:5
d <- data.frame(
  born = born,
  left = born + 7 * 1:6,
  seen = as.POSIXct(format(born + 7 * 1:6), tz = "Asia/Tokyo"),
  weeks = as.difftime(1:6, units = "weeks"),
  time = 1:6,
  arm = factor(rep(c("placebo", "actif é"), 3), c("placebo", "actif é")),
  dose = c(3L, 1L, 4L, NA, 5L, 9L)
)
d$status <- structure(c(0, 1, 0, 0, 1, 0), labels = c(Dead = 0, Alive = 1), class = "haven_labelled")
older <- d[1:3, ]
saveRDS(d, "cohorts.rds")
save(d, older, born, file = "cohorts.RData", compress = "xz")
