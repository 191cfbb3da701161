library(MASS)

r_normal <- function(n) {
  y <- mvrnorm(n, 0.3, 1)[, 1]
  list(data = y, truth = 0.3, extras = list(highest = max(y)))
}

r_mean <- function(y) {
  list(value = mean(y), se = sd(y) / sqrt(length(y)), extras = list(converged = y[1] < 0.9))
}

r_huber <- function(y) {
  if (y[2] > 1.5) stop("no convergence")
  list(value = huber(y)$mu, se = 0.3, extras = list(converged = y[3] < 0.9))
}
