# Loading a study's files, and noting which other files they use.

mirror <- beside <- first_collation <- ""
sourced <- compiled <- character()

is_installed <- function(path) {
  homes <- paste0(normalizePath(c(.libPaths(), R.home(), R.home("share"), R.home("etc")), "/"), "/")
  any(startsWith(normalizePath(path, "/", mustWork = FALSE), homes))
}

is_temporary <- function(path) {
  startsWith(normalizePath(path, "/", mustWork = FALSE), normalizePath(tempdir(), "/"))
}

# The mirror has the run's own copy of each file that has changed or that this machine lacks.
located <- function(path) {
  if (!is.character(path) || length(path) != 1 || grepl("://", path)) return(path)
  path <- path.expand(path)
  if (is_installed(path) || is_temporary(path)) return(path)
  places <- if (grepl("^([A-Za-z]:)?[/\\\\]", path)) path else file.path(c(getwd(), beside), path)
  for (place in sub(mirror, "", places, fixed = TRUE)) {
    found <- Filter(file.exists, c(file.path(mirror, sub(":", "", place)), place))
    if (length(found)) {
      sourced <<- union(sourced, place)
      return(found[1])
    }
  }
  path
}

note_file <- function(path, mode) {
  if (is.character(path) && length(path) == 1 && nzchar(path)) {
    path <- normalizePath(path, "/", mustWork = FALSE)
    if (!is_installed(path) && !is_temporary(path) && !startsWith(path, mirror)) {
      opened[[length(opened) + 1]] <<- list(call_number, path, mode)
    }
  }
}

watch <- function(names, action) {
  for (name in names) suppressMessages(trace(name, action, print = FALSE, where = baseenv()))
}

# Name the order in which R sorts texts, and so the levels of a factor.
collation <- function() {
  "a" < "B" # R chooses its collator when it first needs one.
  in_icu <- if (capabilities("ICU")) icuGetCollate("actual") else "unknown"
  if (in_icu == "ASCII") return("C")
  if (!in_icu %in% c("unknown", "ICU not in use")) return(paste("ICU", in_icu))
  sub("^POSIX$", "C", Sys.getlocale("LC_COLLATE"))
}

set_collation <- function(wanted) {
  if (collation() == wanted) return()
  if (startsWith(wanted, "ICU ")) {
    if (capabilities("ICU")) icuSetCollate(locale = substring(wanted, 5))
  } else {
    suppressWarnings(Sys.setlocale("LC_COLLATE", wanted))
    if (capabilities("ICU")) icuSetCollate(locale = if (wanted == "C") "ASCII" else "none")
  }
  if (collation() != wanted) {
    stop("the study sorts texts by the collation ", wanted, ", which this R lacks", call. = FALSE)
  }
}

# R has read the profile before anything could watch, so the files that it sources are looked up.
note_profile <- function(path) {
  if (!file.exists(path) || file.path(getwd(), path) %in% sourced || path %in% sourced) return()
  text <- tryCatch(deparse(parse(located(path), keep.source = FALSE), 500), error = function(e) "")
  for (file in unlist(regmatches(text, gregexpr('(?<=source\\(")[^"]+', text, perl = TRUE)))) {
    note_profile(file)
  }
}

# Rcpp opens a file of C++ unseen, so its name is looked up in the code.
note_compiled_sources <- function() {
  for (path in sourced) {
    text <- tryCatch(deparse(parse(located(path), keep.source = FALSE), 500), error = function(e) "")
    pattern <- '(?<=sourceCpp\\("|sourceCpp\\(file = ")[^"]+'
    for (file in unlist(regmatches(text, gregexpr(pattern, text, perl = TRUE)))) {
      compiled <<- union(compiled, located(file))
    }
  }
}

replace_in_base <- function(name, replacement) {
  unlockBinding(name, baseenv())
  assign(name, replacement, baseenv())
  lockBinding(name, baseenv())
}

# Scripts often start with closeAllConnections(), which must spare the server's connections.
protect_connections <- function() {
  replace_in_base("closeAllConnections", function() {
    if (sink.number("message") != 2) sink(type = "message")
    while (sink.number()) sink()
    for (number in setdiff(getAllConnections(), c(0:2, link, progress))) close(getConnection(number))
    invisible()
  })
}

functions_now <- function() Filter(is.function, as.list(globalenv()))

# Load the plugin files, and return the file that defines each function.
load_files <- function(files, folder, copies, wanted_collation) {
  mirror <<- copies
  setwd(folder)
  if (nzchar(wanted_collation)) set_collation(wanted_collation)
  first_collation <<- collation()
  note_profile(".Rprofile")
  watch(c("source", "sys.source"), bquote(if (!missing(file)) file <- .(located)(file)))
  watch(c("file", "gzfile"), bquote(.(note_file)(description, open)))
  protect_connections()
  keep_options_of_packages()
  origins <- list()
  set.seed(0) # What the files draw as they load is then the same on every worker.
  for (path in files) {
    before <- functions_now()
    beside <<- dirname(path)
    source(path, encoding = if (l10n_info()$`UTF-8`) "UTF-8" else getOption("encoding"))
    note_compiled_sources()
    after <- functions_now()
    for (name in names(after)) {
      if (is.null(before[[name]])) {
        origins[[name]] <- basename(path)
      } else if (!identical(deparse(before[[name]]), deparse(after[[name]]))) {
        stop(name, " is defined twice, in ", origins[[name]], " and in ", basename(path),
          ". Rename one.", call. = FALSE)
      }
    }
  }
  remember_options()
  remember_locale()
  loaded_seed <<- get0(".Random.seed", globalenv(), inherits = FALSE)
  origins
}
