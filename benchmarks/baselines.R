# Times an R baseline on data that speed.py wrote. It prints the seconds of each repeat, after one warm-up.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
numbers <- as.numeric(arguments[-(1:2)])
n <- numbers[1]
p <- numbers[2]
repeats <- numbers[3]
values <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
treatment <- values[1:n]
outcome <- values[n + 1:n]
values <- values[-(1:(2 * n))]
if (length(values) == n * p) {
  x <- matrix(values, n)
} else {
  entries <- p + 1 + seq_len(values[p + 1])
  x <- Matrix::sparseMatrix(
    i = values[entries], p = values[1:(p + 1)], x = values[entries + length(entries)], dims = c(n, p), index1 = FALSE
  )
}
rm(values)

if (task == "glmnet") {
  suppressMessages(library(glmnet))
  family <- if (all(outcome %in% 0:1)) "binomial" else "gaussian"
  tune <- function(x, y, family) {
    cv.glmnet(x, y, family = family, nfolds = 5, nlambda = numbers[4], lambda.min.ratio = numbers[5])
  }
  run <- function() {
    tune(x, treatment, "binomial")
    for (arm in 0:1) tune(x[treatment == arm, ], outcome[treatment == arm], family)
  }
} else {
  suppressMessages(library(quantreg))
  # quantreg sums the loss over rows, and charges half of its lambda.
  solve_at <- function(lambda) {
    coef <- rq.fit.lasso(cbind(1, x), outcome, tau = numbers[4], lambda = c(0, rep(2 * n * lambda, p)))$coefficients
    residual <- outcome - cbind(1, x) %*% coef
    mean(residual * (numbers[4] - (residual < 0))) + lambda * sum(abs(coef[-1]))
  }
  run <- function() cat("objectives", format(sapply(numbers[-(1:4)], solve_at), digits = 12), "\n")
}

set.seed(0)
invisible(run())
cat("seconds", replicate(repeats, system.time(run())[["elapsed"]]), "\n")
