# Describing what a study's files define, and the versions of the packages that they use.

# Describe an object, for its fingerprint. Code is deparsed, so comments and layout do not count.
described <- function(name) {
  texts <- character()
  seen <- list()
  code <- function(x) {
    text <- deparse(x, 500, control = c("keepInteger", "keepNA", "hexNumeric"))
    if (any(is_compiled <- grepl("<pointer: ", text, fixed = TRUE))) {
      # A compiled function counts by the study's C++ files, and not by its address.
      text[is_compiled] <- gsub("<pointer: [^>]*>", "<pointer>", text[is_compiled])
      return(c(text, unlist(lapply(Filter(file.exists, compiled), readLines, warn = FALSE))))
    }
    texts <<- c(texts, text)
    files <- unlist(regmatches(text, gregexpr('(?<=source\\(")[^"]+', text, perl = TRUE)))
    files <- Filter(file.exists, vapply(files, located, ""))
    c(text, unlist(lapply(unname(files), function(file) form(file.path(file), TRUE))))
  }
  form <- function(x, is_file = FALSE) {
    if (is_file || is.environment(x)) {
      if (any(vapply(seen, identical, TRUE, x))) return(NULL)
      seen <<- c(seen, list(x))
      if (is_file) return(code(parse(x, keep.source = FALSE)))
      if (nzchar(environmentName(x))) return(NULL)
      return(form(tryCatch(as.list.environment(x, TRUE, sorted = TRUE), error = function(e) NULL)))
    }
    if (is.function(x)) {
      if (!is.primitive(x)) attributes(x) <- NULL
      return(list(code(x), form(environment(x))))
    }
    if (is.language(x)) return(code(x))
    if (is.character(x) && length(x) <= 1000) code(as.vector(x))
    if (is.list(x)) return(list(lapply(unclass(x), form), unname(lapply(attributes(x), form))))
    if (isS4(x)) form(attributes(x)) else x
  }
  value <- get(name, globalenv())
  found <- list(form = packed(form(value)), code = paste(texts, collapse = "\n"))
  if (!is.function(value) || is.primitive(value)) return(found)
  c(found, list(
    defaults = lapply(as.list(formals(value)), default_of),
    attributes = attributes(value)[intersect(names(attributes(value)), c("better", "ideal", "oracle", "depends"))]
  ))
}

# Return a default as a list: of a constant, of NULL if R must work it out, or empty if there is none.
default_of <- function(x) {
  if (identical(x, quote(expr = ))) return(list())
  if (is.call(x) && length(x) == 2 && identical(x[[1]], quote(`-`)) && is.numeric(x[[2]])) {
    x <- -x[[2]]
  }
  list(if (is.atomic(x) && length(x) == 1 && !is.na(x) && !is.complex(x)) x)
}

describe <- function() {
  names <- grep("^\\.(Random\\.seed|__)", ls(globalenv(), all.names = TRUE), invert = TRUE, value = TRUE)
  objects <- sapply(names, described, simplify = FALSE)
  whole <- lapply(lapply(sourced, located), function(file) {
    tryCatch(deparse(parse(file, keep.source = FALSE), control = "hexNumeric"), error = function(e) "")
  })
  sources <- do.call(c, lapply(lapply(rev(sourced), located), assignments_in))
  list(
    objects = objects, sourced = as.list(sourced), whole = packed(whole),
    collation = first_collation,
    sources = sources[!duplicated(names(sources))]
  )
}

assignments_in <- function(file) {
  statements <- tryCatch(parse(file, keep.source = TRUE), error = function(e) expression())
  found <- list()
  for (place in seq_along(statements)) {
    x <- statements[[place]]
    if (is.call(x) && deparse(x[[1]])[1] %in% c("<-", "=") && is.name(x[[2]])) {
      lines <- as.character(attr(statements, "srcref")[[place]])
      found[[as.character(x[[2]])]] <- paste(lines, collapse = "\n")
    }
  }
  found
}

BASE_PACKAGES <- c(
  "base", "compiler", "datasets", "graphics", "grDevices", "grid", "methods", "parallel", "splines",
  "stats", "stats4", "tcltk", "tools", "utils"
)

versions <- function(packages) {
  packages <- setdiff(c(packages, loadedNamespaces()), BASE_PACKAGES)
  packages <- Filter(function(name) nzchar(system.file(package = name)), sort(packages))
  found <- sapply(packages, function(name) as.character(utils::packageVersion(name)), simplify = FALSE)
  c(list(R = as.character(getRversion())), found)
}
