library(survival)

# A trial with Weibull times and random censoring. The truth is the log hazard ratio.
weibull_trial <- function(n, shape, beta = -0.5) {
  arm <- rep(0:1, length.out = n)
  event <- (rexp(n) / exp(beta * arm))^(1 / shape)
  censoring <- rexp(n, 0.25)
  data <- data.frame(arm, time = pmin(event, censoring), status = event <= censoring)
  list(data = data, truth = beta)
}

# Cox's model, which leaves the baseline hazard free.
cox <- function(data) {
  fit <- coxph(Surv(time, status) ~ arm, data)
  list(value = coef(fit), se = sqrt(vcov(fit)))
}

# The exponential model, which is right only where the shape is 1.
exponential <- function(data) {
  fit <- survreg(Surv(time, status) ~ arm, data, dist = "exponential")
  list(value = -coef(fit)["arm"], se = sqrt(vcov(fit)["arm", "arm"]))
}
