# Fits one of the paper's models with maxLik and mvtnorm; bench/peers.py calls it.
# Arguments: a CSV file, "ar" or "re", the integration rule, then the starting values.
suppressMessages({library(maxLik); library(mvtnorm)})
arguments <- commandArgs(trailingOnly = TRUE)
design <- arguments[2]
rule <- eval(parse(text = arguments[3]))
data <- read.csv(arguments[1])
subjects <- lapply(split(data, data$id), function(rows) list(
  x = cbind(1, rows$t, rows$x, rows$t * rows$x), y = rows$y, hidden = rows$cens == 1,
  apart = abs(outer(rows$t, rows$t, "-"))
))

one_subject <- function(subject, p) {
  z <- subject$x[, 1:2, drop = FALSE]
  cov <- if (design == "ar") p[5] * exp(-p[6] * subject$apart) else z %*% matrix(p[c(5, 6, 6, 7)], 2) %*% t(z)
  diag(cov) <- diag(cov) + p[length(p)]
  hidden <- subject$hidden
  residual <- drop(subject$y - subject$x %*% p[1:4])
  top <- residual[hidden]
  rest <- cov[hidden, hidden, drop = FALSE]
  total <- 0
  if (any(!hidden)) {
    root <- chol(cov[!hidden, !hidden, drop = FALSE])
    white <- backsolve(root, residual[!hidden], transpose = TRUE)
    link <- backsolve(root, cov[!hidden, hidden, drop = FALSE], transpose = TRUE)
    total <- sum(dnorm(white, log = TRUE) - log(diag(root)))
    top <- top - drop(crossprod(link, white))
    rest <- rest - crossprod(link)
  }
  if (length(top) == 0) return(total)
  if (length(top) == 1) return(total + pnorm(top / sqrt(rest[1]), log.p = TRUE))
  total + log(pmvnorm(upper = top / sqrt(diag(rest)), corr = cov2cor(rest), algorithm = rule)[1])
}

loglike <- function(p) {
  set.seed(1)  # the same points at every call, or the differences would be noise
  tryCatch(vapply(subjects, one_subject, 0, p = p), error = function(e) rep(NA, length(subjects)))
}

# Forward differences halve the cost of maxLik's own centred ones.
scores <- function(p) {
  centre <- loglike(p)
  sapply(seq_along(p), function(k) (loglike(replace(p, k, p[k] + 1e-6)) - centre) / 1e-6)
}

began <- proc.time()[["elapsed"]]
fit <- maxLik(loglike, scores, start = as.numeric(arguments[-(1:3)]), method = "BHHH",
              finalHessian = FALSE, control = list(tol = 1e-3, iterlim = 40))
cat(proc.time()[["elapsed"]] - began, coef(fit), "\n")
