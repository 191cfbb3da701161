# Huber's M-estimate, with the intercept's standard error from MASS. It estimates a centre that is
# not the mean of a skewed population, so here it trades bias for variance.
huber <- function(y, k = 1.345) {
  fit <- summary(MASS::rlm(y ~ 1, k = k, maxit = 100))$coefficients
  list(value = fit[1, "Value"], se = fit[1, "Std. Error"], df = length(y) - 1)
}

# The mean, with the bootstrap's standard error and percentile limits.
bootstrap <- function(y) {
  means <- replicate(999, mean(sample(y, replace = TRUE)))
  list(value = mean(y), se = sd(means), ci = quantile(means, c(0.025, 0.975)), level = 0.95)
}
