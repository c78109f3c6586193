# Rscript comparisons.R DESIGN MEANS..., with the true means of g on the scale of the fit's coefficients.
# The input is the design, with a column y0, y1, ... for each data set.
# For each: whether one of multcomp's simultaneous 95% intervals misses, and whether its Wald test rejects at 5%.
suppressMessages({ library(multcomp); library(lme4) })
given <- commandArgs(trailingOnly = TRUE)
design <- given[1]
truth <- as.numeric(given[-1])
table <- read.csv(file("stdin"), stringsAsFactors = TRUE)
groups <- seq_along(truth)

logistic_curves <- function(d) {
  start <- list(log_ec50 = log(truth), left = 0, right = 100, hill = 1)
  nls(y ~ left + (right - left) / (1 + (exp(log_ec50[g]) / dose)^hill), d, start)
}
fit_of <- switch(design,
  pairs = function(d) MASS::glm.nb(y ~ 0 + g, d),
  control = function(d) glm(y ~ 0 + g, binomial, d),
  `between-clusters` = function(d) lmer(y ~ 0 + g + (1 | cluster), d, control = lmerControl(calc.derivs = FALSE)),
  `ec50-ratios` = logistic_curves
)
pairs <- contrMat(setNames(rep(1, length(truth)), groups), if (design == "control") "Dunnett" else "Tukey")
true_values <- c(pairs %*% if (design == "ec50-ratios") log(truth) else truth)

judged <- function(fit) {
  estimates <- (if (inherits(fit, "merMod")) fixef(fit) else coef(fit))[groups]
  model <- parm(estimates, as.matrix(vcov(fit))[groups, groups], if (inherits(fit, "nls")) df.residual(fit) else 0)
  at_truth <- glht(model, pairs, rhs = true_values)
  # The slow multivariate law is needed only between the unadjusted p-value and Bonferroni's.
  least <- min(summary(at_truth, test = univariate())$test$pvalues)
  misses <- least <= 0.05 && (least * nrow(pairs) <= 0.05 || min(summary(at_truth)$test$pvalues) <= 0.05)
  joint <- summary(glht(model, pairs), test = if (inherits(fit, "nls")) Ftest() else Chisqtest())
  c(misses, joint$test$pvalue <= 0.05)
}
set.seed(0)
cat("misses,rejects\n")
for (name in grep("^y[0-9]+$", names(table), value = TRUE)) {
  rows <- table[intersect(c("g", "cluster", "dose"), names(table))]
  rows$y <- table[[name]]
  outcome <- tryCatch(suppressMessages(suppressWarnings(judged(fit_of(rows)))), error = function(e) c(NA, NA))
  cat(as.integer(outcome), sep = ",", fill = 1000)
}
