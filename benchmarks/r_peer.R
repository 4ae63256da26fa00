# This script prints the processor seconds that R's surveillance package takes for one series and one week.
# Its arguments are a table of counts (a row for each week, a column for each series), the number of weeks to assess at
# its end, and the names of the methods.
suppressMessages(library(surveillance))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.table(arguments[1]))
weeks <- tail(seq_len(nrow(counts)), as.integer(arguments[2]))
mondays <- seq(as.Date("2015-01-05"), by = 7, length.out = nrow(counts))

# Each method runs with the settings that are the defaults of Stream Detect.
methods <- list(
  farrington = function(series) farrington(series, list(range = weeks, b = 5, w = 3, alpha = 0.01)),
  improved_farrington = function(series) farringtonFlexible(series, list(
    range = weeks, b = 5, w = 3, alpha = 0.005, noPeriods = 10, pastWeeksNotIncluded = 26,
    weightsThreshold = 2.58, pThresholdTrend = 1, thresholdMethod = "nbPlugin")),
  cusum = function(series) glrnb(series, list(
    range = weeks, mu0 = list(S = 1, trend = TRUE), alpha = NULL, theta = log(1.5), c.ARL = 5))
)

for (name in arguments[-(1:2)]) {
  seconds <- function(column) {
    series <- sts(counts[, column], epoch = mondays)
    began <- proc.time()
    capture.output(result <- try(suppressMessages(suppressWarnings(methods[[name]](series))), silent = TRUE))
    if (inherits(result, "try-error")) NA else sum((proc.time() - began)[1:2])
  }
  seconds(1)  # R compiles a function when it is first used.
  each <- sapply(seq_len(ncol(counts)), seconds)
  if (mean(is.na(each)) > 0.5) stop(name, " failed on most series")
  cat(name, mean(each, na.rm = TRUE) / length(weeks), "\n")
}
