# Calling plugins, each as if in a session of its own that has just loaded the files.

DEFAULT_GENERATOR <- 10403L # This starts the default .Random.seed.
SAMPLE_FIELDS <- c("data", "truth", "truth_se", "oracle", "null", "extras")

usual_options <- usual_locale <- usual_collation <- loaded_seed <- given_state <- NULL
is_locale_changed <- FALSE
pointers <- list()

# Copies ------------------------------------------------------------------------------------------

# An external pointer would not survive serializing, so it is kept here until the next sample.
keep_pointer <- function(x) {
  if (typeof(x) == "externalptr") {
    pointers[[length(pointers) + 1]] <<- x
    as.character(length(pointers))
  }
}

kept_pointer <- function(name) {
  if (as.integer(name) <= length(pointers)) pointers[[as.integer(name)]] else methods::new("externalptr")
}

# Version 2 of the format spells every vector out, so Python can read it.
packed <- function(value) serialize(value, NULL, xdr = FALSE, version = 2, refhook = keep_pointer)

unpacked <- function(bytes) {
  value <- unserialize(bytes, kept_pointer)
  if (length(pointers) && isNamespaceLoaded("data.table")) with_spare_columns(value) else value
}

# A copied data.table needs room for new columns before it can be changed by reference.
with_spare_columns <- function(x) {
  if (inherits(x, "data.table")) return(data.table::setalloccol(x))
  if (is.environment(x) && !nzchar(environmentName(x))) {
    for (name in ls(x)) {
      is_table <- !bindingIsActive(name, x) && !bindingIsLocked(name, x) && inherits(x[[name]], "data.table")
      if (is_table) x[[name]] <- data.table::setalloccol(x[[name]])
    }
  }
  if (typeof(x) != "list" || is.data.frame(x)) return(x)
  members <- lapply(unclass(x), with_spare_columns)
  attributes(members) <- attributes(x)
  members
}

# Python cannot use a function, a formula or an environment, so it gets only the class's name.
plain <- function(x) {
  if (is.null(x)) return(NULL)
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  if (isS4(x) || !(is.atomic(x) || typeof(x) == "list")) return(opaque(x))
  kept <- c("names", "dim", "dimnames", "levels", "class", "row.names", "tzone", "units")
  kept <- attributes(x)[intersect(names(attributes(x)), kept)]
  attributes(x) <- NULL
  if (is.list(x)) x <- lapply(x, plain)
  attributes(x) <- kept
  x
}

opaque <- function(x) structure(class(x)[1], class = "simstudy_opaque")

simplified <- function(bytes) packed(plain(unserialize(bytes, kept_pointer)))

# Options and the locale --------------------------------------------------------------------------

remember_options <- function() usual_options <<- as.pairlist(as.list(.Options))

remember_locale <- function() {
  categories <- c("LC_COLLATE", "LC_CTYPE", "LC_MONETARY", "LC_NUMERIC", "LC_TIME")
  usual_locale <<- vapply(categories, Sys.getlocale, "")
  usual_collation <<- collation()
  note_change <- function() is_locale_changed <<- TRUE
  watch(c("Sys.setlocale", "icuSetCollate"), bquote(.(note_change)()))
}

restore_settings <- function() {
  if (is_locale_changed) {
    suppressWarnings(Map(Sys.setlocale, names(usual_locale), usual_locale))
    set_collation(usual_collation)
    is_locale_changed <<- FALSE
  }
  if (!identical(.Options, usual_options)) {
    added <- setdiff(names(.Options), names(usual_options))
    options(c(as.list(usual_options), sapply(added, function(name) NULL, simplify = FALSE)))
    remember_options()
  }
}

# A package sets its options once, as it loads, so those must outlast the call that loaded it.
keep_options_of_packages <- function() {
  lapply(c("loadNamespace", "attachNamespace"), function(name) {
    original <- get(name, baseenv())
    replace_in_base(name, function(...) {
      before <- names(.Options)
      on.exit({
        added <- as.list(.Options)[setdiff(names(.Options), c(before, names(usual_options)))]
        usual_options <<- as.pairlist(c(as.list(usual_options), added))
      })
      original(...)
    })
  })
}

# Seeds -------------------------------------------------------------------------------------------

# Seed the generator that the files chose. `state` is a whole state of R's default one.
seed_chosen_generator <- function(state) {
  assign(".Random.seed", loaded_seed, globalenv())
  words <- abs(state[-(1:2)])
  words <- words[!is.na(words)]
  set.seed(words[1]) # This also clears the value that Box-Muller holds back.
  seeded <- get(".Random.seed", globalenv())
  switch(RNGkind()[1],
    "Mersenne-Twister" = c(seeded[1], state[-1]),
    "L'Ecuyer-CMRG" = c(seeded[1], words[1:6]),
    seeded
  )
}

# Return the generator's words, without its kind and position, if the last call changed them.
changed_state <- function() {
  state <- get0(".Random.seed", globalenv(), inherits = FALSE)
  if (is.integer(state) && !identical(state, given_state)) {
    writeBin(state[-seq_len(if (length(state) == 626) 2 else 1)], raw())
  }
}

# Calls -------------------------------------------------------------------------------------------

# Build a plugin's call. The sample or the result is bound to a name, which keeps it out of messages
# and tracebacks. R would match a parameter `d` to the argument `data`, which is then passed by name.
prepared <- function(plugin) {
  given <- switch(plugin$kind, design = NULL, estimator = "data", score = c("result", "sample"))
  formal_names <- setdiff(as.character(names(formals(get(plugin$name, globalenv())))), if (plugin$is_oracle) "oracle")
  arguments <- lapply(given, as.name)
  leading <- formal_names[seq_along(given)]
  is_abbreviated <- any(outer(leading, as.character(names(plugin$parameters)), startsWith))
  if (is_abbreviated) names(arguments) <- leading
  if (plugin$is_oracle) arguments$oracle <- quote(oracle)
  plugin$call <- as.call(c(as.name(plugin$name), arguments, plugin$parameters))
  plugin
}

# `given` has the values of the call's names.
invoke <- function(call, given, state) {
  if (length(loaded_seed) && loaded_seed[1] != DEFAULT_GENERATOR) state <- seed_chosen_generator(state)
  given_state <<- state
  workspace$.Random.seed <- state
  eval(call, given, workspace)
}
workspace <- globalenv()

# Return a design's truth, null and extras, which Python reads.
truth_of <- function(value) {
  if (!is.list(value) || !"data" %in% names(value) || anyNA(match(names(value), SAMPLE_FIELDS))) {
    has <- if (is.list(value)) paste0(" with the names ", toString(names(value), width = 60))
    stop("it returned a ", class(value)[1], has, ". Return list(data = ..., truth = ...), ",
      "which may also have truth_se, oracle, null and extras.", call. = FALSE)
  }
  null <- value[["null"]]
  truth <- list(truth = value[["truth"]], null = if (is.null(null)) 0 else null)
  truth$truth_se <- value[["truth_se"]]
  truth$extras <- value[["extras"]]
  truth
}

for_score <- function(result, data, oracle, truth) {
  list(result = unpacked(result), sample = c(list(data = unpacked(data), oracle = unpacked(oracle)), truth))
}

# Make one call. `given` has its packed sample or result, and `is_new` says that Python drew that.
call_plugin <- function(plugin, state, given, is_new) {
  if (is_new) pointers <<- list()
  plugin <- prepared(plugin)
  if (plugin$folder != getwd()) setwd(plugin$folder)
  given <- if (plugin$kind == "score") {
    for_score(given$result, given$data, given$oracle, unpacked(given$truth))
  } else {
    lapply(given, unpacked)
  }
  call_number <<- 1L
  on.exit(restore_settings())
  value <- invoke(plugin$call, given, state)
  if (plugin$kind != "design") return(packed(value))
  truth <- truth_of(value)
  lapply(list(value[["data"]], value[["oracle"]], truth), packed)
}

# A fitted model is of no use to Python, unless its names could make it an estimate.
is_only_for_scores <- function(value, truth, fields) {
  is.object(value) && typeof(value) == "list" && !is.data.frame(value) &&
    length(names(value)) && !any(names(value) %in% c(fields, names(truth$truth), ""))
}

# Make the calls of whole replications, until they are done or `seconds` have passed.
#
# `steps` numbers the plugin of each call, and `states` has its seed. A design's call starts a
# replication, and a score's follows its estimator's. Samples never leave R. Each call first adds a
# byte to the file `progress`, so that Python can tell which one hangs or crashes.
call_plugins <- function(plugins, steps, states, seconds, fields) {
  plugins <- lapply(plugins, prepared)
  kinds <- vapply(plugins, `[[`, "", "kind")
  calls <- lapply(plugins, `[[`, "call")
  folders <- vapply(plugins, `[[`, "", "folder")
  are_oracles <- vapply(plugins, `[[`, TRUE, "is_oracle")
  # Compiled code could alter a vector among the parameters, so each call gets a copy of those.
  packed_calls <- lapply(plugins, function(plugin) {
    if (any(lengths(plugin$parameters) > 1, vapply(plugin$parameters, is.list, TRUE))) packed(plugin$call)
  })
  has_scores <- "score" %in% kinds
  needs_oracle <- has_scores || any(are_oracles)
  count <- length(steps)
  values <- vector("list", count)
  ends <- numeric(count)
  errors <- list()
  data <- oracle <- truth <- packed_truth <- result <- NULL
  started <- now <- clock()
  at <- 0L
  # A restart is costly to set up, so it is set up again only after an error.
  repeat {
    failure <- failure_of({
      while (at < count) {
        step <- steps[at + 1L]
        kind <- kinds[step]
        if (kind == "design" && at > 0L && now - started > seconds) break
        call_number <<- at <- at + 1L
        cat("x", file = progress)
        call <- if (is.null(packed_calls[[step]])) calls[[step]] else unserialize(packed_calls[[step]])
        if (folders[step] != getwd()) setwd(folders[step])
        if (kind == "design") {
          data <- result <- NULL
          pointers <<- list()
          value <- invoke(call, list(), states[[at]])
          latest <- truth_of(value)
          if (!identical(latest, truth, num.eq = FALSE)) packed_truth <- packed(truth <- latest)
          if (needs_oracle) oracle <- packed(value[["oracle"]])
          data <- packed(value[["data"]])
          values[[at]] <- packed_truth
        } else if (kind == "estimator" && !is.null(data)) {
          result <- NULL
          given <- list(data = unpacked(data), oracle = if (are_oracles[step]) unpacked(oracle))
          value <- invoke(call, if (are_oracles[step]) given else given[1], states[[at]])
          result <- packed(value)
          is_hidden <- has_scores && is_only_for_scores(value, truth, fields)
          values[[at]] <- if (is_hidden) packed(opaque(value)) else result
        } else if (kind == "score" && !is.null(result)) {
          values[[at]] <- packed(invoke(call, for_score(result, data, oracle, truth), states[[at]]))
        }
        restore_settings()
        ends[at] <- now <- clock()
      }
    })
    if (is.null(failure)) break
    errors[[length(errors) + 1]] <- list(at, failure$text)
    restore_settings()
    ends[at] <- now <- clock()
  }
  done <- seq_len(at)
  list(
    values = c(raw(), unlist(values)), errors = errors,
    sizes = writeBin(as.double(lengths(values[done])), raw()),
    seconds = writeBin(diff(c(started, ends[done])), raw())
  )
}

clock <- function() .Internal(Sys.time()) # Sys.time() spends as long again on its class.
