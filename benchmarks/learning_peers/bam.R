# mgcv at its quickest: discrete covariates and every core. Its knots are even, so the long tails are capped.
library(mgcv)
paths <- commandArgs(trailingOnly = TRUE)
book <- read.csv(paths[1], stringsAsFactors = TRUE)
book <- transform(book, VehPower = factor(VehPower), DrivAge = pmin(DrivAge, 90), VehAge = pmin(VehAge, 20),
                  BonusMalus = pmin(BonusMalus, 150))
fitted <- book[book$held == 0, ]
formula <- claims ~ Area + VehPower + VehBrand + VehGas + s(Region, bs = "re") + s(DrivAge, bs = "ps", k = 20) +
  s(VehAge, bs = "ps", k = 20) + s(BonusMalus, bs = "ps", k = 20) + s(LogDensity, bs = "ps", k = 20) + offset(log(years))
times <- c()
for (threads in c(1, parallel::detectCores())) {
  times <- c(times, system.time(fit <- bam(formula, poisson, fitted, discrete = TRUE, nthreads = threads))[["elapsed"]])
}
writeLines(format(c(min(times), predict(fit, book[book$held == 1, ], type = "response")), digits = 12), paths[2])
