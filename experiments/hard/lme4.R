# Rscript lme4.R DESIGN TRUTH LEVEL MEASURED, with a data set on each line of the input.
# For each: the signed root of lme4's deviance at the truth, and for the first MEASURED its profile interval.
suppressMessages(library(lme4))
given <- commandArgs(trailingOnly = TRUE)
design <- given[1]
truth <- as.numeric(given[2])
level <- as.numeric(given[3])
measured <- as.integer(given[4])
sets <- as.matrix(read.csv(file("stdin"), header = FALSE))

one_way <- function(y) {
  rows <- data.frame(y, g = gl(4, 5))
  lmer(y ~ 1 + (1 | g), rows, REML = FALSE, control = lmerControl(calc.derivs = FALSE))
}
clustered <- function(y) {
  rows <- data.frame(y, cluster = gl(8, 1), treated = rep(0:1, each = 4))
  glmer(cbind(y, 10 - y) ~ treated + (1 | cluster), rows, binomial, glmerControl(calc.derivs = FALSE))
}

# Each gives the estimate, and the rise of the deviance when the quantity is held at the truth.
hold_mean <- function(fit) {
  rows <- data.frame(y = getME(fit, "y") - truth, g = gl(4, 5))
  deviance_at <- lmer(y ~ 0 + (1 | g), rows, REML = FALSE, devFunOnly = TRUE)
  c(fixef(fit), optimize(function(t) deviance_at(tan(t)), c(0, pi / 2))$objective - deviance(fit))
}
hold_spread <- function(fit) {
  estimate <- getME(fit, "theta") * sigma(fit)
  top <- deviance(fit)
  range <- sigma(fit) * c(0.5, 1) + c(0, 3 * estimate + 1)
  deviance_at <- devfun2(fit)
  c(estimate, optimize(function(sigma) deviance_at(c(truth, sigma)), range)$objective - top)
}
hold_effect <- function(fit) {
  estimate <- fixef(fit)
  top <- -2 * c(logLik(fit))
  # The deviance is even in the spread, so a start of zero would stay there.
  start <- c(getME(fit, "theta") + 0.5, max(min(estimate[1] + (estimate[2] - truth) / 2, 3), -3))
  deviance_at <- getME(fit, "devfun")
  held <- minqa::bobyqa(
    start, function(p) deviance_at(c(p, truth)), c(0, -Inf), control = list(rhobeg = 0.3, rhoend = 1e-4)
  )
  c(estimate[2], held$fval - top)
}

plan <- switch(design,
  groups = list(fit = one_way, hold = hold_mean, name = "(Intercept)"),
  between = list(fit = one_way, hold = hold_spread, name = ".sig01"),
  clusters = list(fit = clustered, hold = hold_effect, name = "treated")
)
attempt <- function(work, otherwise) {
  tryCatch(suppressMessages(suppressWarnings(work)), error = function(e) otherwise)
}
cat("root,lower,upper\n")
for (i in seq_len(nrow(sets))) {
  fit <- attempt(plan$fit(sets[i, ]), NULL)
  ends <- if (i <= measured) attempt(confint(fit, plan$name, level, "profile"), c(NA, NA)) else c(NA, NA)
  held <- attempt(plan$hold(fit), c(NA, NA))
  cat(sign(held[1] - truth) * sqrt(max(held[2], 0)), ends, sep = ",", fill = 1000)
}
