r_design <- function() list(data = runif(2), truth = 0.5)

in_r <- function(u, field) {
  value <- u[1]
  sometimes <- function(given) if (u[2] < 0.3) NA else given
  with_se <- list(value = value, se = value / 4)
  switch(field,
    value = list(value = sometimes(value)),
    se = list(value = value, se = sometimes(value / 4)),
    df = c(with_se, list(df = sometimes(2 + value))),
    low = c(with_se, list(ci = c(sometimes(value - 0.25), value + 0.25), level = 0.9)),
    ci = c(with_se, list(ci = c(sometimes(value - 0.25), sometimes(value + 0.25)))),
    p = c(with_se, list(p = sometimes(value / 8))),
    only_p = list(p = sometimes(value / 8)),
    reject = c(with_se, list(reject = sometimes(value > 0.5))),
    extras = list(value = value, extras = list(size = sometimes(value)))
  )
}
