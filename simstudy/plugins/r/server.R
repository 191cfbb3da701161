# This loop answers one Python process. It is local, so that the plugins cannot clear or mask it.
local(envir = new.env(parent = baseenv()), {
  settings <- strsplit(Sys.getenv("SIMSTUDY_R"), " ")[[1]]
  link <- socketConnection(
    "127.0.0.1", as.integer(settings[1]), blocking = TRUE, open = "r+b", timeout = 2592000
  )
  writeBin(charToRaw(settings[2]), link)
  mirror <- beside <- first_collation <- ""
  sourced <- opened <- modes <- character()
  usual_options <- list()
  given_state <- NULL

  # Version 2 of the format spells every vector out.
  packed <- function(value) serialize(value, NULL, xdr = FALSE, version = 2)

  is_installed <- function(path) {
    homes <- paste0(normalizePath(c(.libPaths(), R.home(), R.home("share"), R.home("etc")), "/"), "/")
    any(startsWith(normalizePath(path, "/", mustWork = FALSE), homes))
  }

  # The mirror has the run's own copy of each file that has changed or that this machine lacks.
  located <- function(path) {
    if (!is.character(path) || length(path) != 1 || grepl("://", path)) return(path)
    path <- path.expand(path)
    if (is_installed(path)) return(path)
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
      if (!is_installed(path) && !any(startsWith(path, c(tempdir(), mirror)))) {
        opened <<- c(opened, path)
        modes <<- c(modes, mode)
      }
    }
  }

  watch <- function(names, action) {
    for (name in names) suppressMessages(trace(name, action, print = FALSE, where = baseenv()))
  }

  # It names the order in which R sorts texts, and so the levels of a factor.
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

  functions_now <- function() Filter(is.function, as.list(globalenv()))

  # It gives the file that defines each function.
  load_files <- function(files, folder, copies, wanted_collation) {
    mirror <<- copies
    setwd(folder)
    if (nzchar(wanted_collation)) set_collation(wanted_collation)
    first_collation <<- collation()
    note_profile(".Rprofile")
    watch(c("source", "sys.source"), bquote(if (!missing(file)) file <- .(located)(file)))
    watch(c("file", "gzfile"), bquote(.(note_file)(description, open)))
    origins <- list()
    for (path in files) {
      before <- functions_now()
      beside <<- dirname(path)
      set.seed(0) # What a file draws as it loads is then the same on every worker.
      source(path, encoding = if (l10n_info()$`UTF-8`) "UTF-8" else getOption("encoding"))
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
    usual_options <<- as.list(.Options)
    origins
  }

  # The sample or the result is bound to a name, which keeps it out of messages and tracebacks.
  call_plugin <- function(name, kind, seed, given, parameters, folder) {
    given <- lapply(given, unserialize)
    if (kind == "score") {
      given <- list(result = given$result, sample = c(given[c("data", "oracle")], given$rest))
    }
    arguments <- lapply(names(given), as.name)
    if ("oracle" %in% names(given)) names(arguments) <- c("", "oracle")
    call <- as.call(c(as.name(name), arguments, parameters))
    if (folder != getwd()) setwd(folder)
    given_state <<- readBin(seed, "integer", 626)
    assign(".Random.seed", given_state, globalenv())
    on.exit(if (!identical(as.list(.Options), usual_options)) {
      options(usual_options)
      usual_options <<- as.list(.Options)
    })
    value <- eval(call, given, globalenv())
    if (kind == "design") sample_of(value) else packed(value)
  }

  # It gives the generator's words, without its kind and position, if the last call changed them.
  changed_state <- function() {
    state <- get0(".Random.seed", globalenv(), inherits = FALSE)
    if (is.integer(state) && !identical(state, given_state)) {
      writeBin(state[-seq_len(if (length(state) == 626) 2 else 1)], raw())
    }
  }

  sample_of <- function(value) {
    fields <- c("data", "truth", "truth_se", "oracle", "null")
    if (!is.list(value) || !"data" %in% names(value) || !all(names(value) %in% fields)) {
      has <- if (is.list(value)) paste0(" with the names ", toString(names(value), width = 60))
      stop("it returned a ", class(value)[1], has, ". Return list(data = ..., truth = ...), ",
        "which may also have truth_se, oracle and null.", call. = FALSE)
    }
    null <- if (is.null(value[["null"]])) 0 else value[["null"]]
    rest <- list(truth = value[["truth"]], null = null)
    rest$truth_se <- value[["truth_se"]]
    lapply(list(value[["data"]], value[["oracle"]], rest), packed)
  }

  # Python cannot use a function, a formula or an environment, so it gets only the class's name.
  plain <- function(x) {
    if (is.null(x)) return(NULL)
    if (isS4(x) || !(is.atomic(x) || typeof(x) == "list")) {
      return(structure(class(x)[1], class = "simstudy_opaque"))
    }
    kept <- c("names", "dim", "dimnames", "levels", "class", "row.names", "tzone")
    kept <- attributes(x)[intersect(names(attributes(x)), kept)]
    attributes(x) <- NULL
    if (is.list(x)) x <- lapply(x, plain)
    attributes(x) <- kept
    x
  }

  # Code is deparsed, so comments and layout do not count.
  described <- function(name) {
    texts <- character()
    seen <- list()
    code <- function(x) {
      text <- deparse(x, 500, control = c("keepInteger", "keepNA", "hexNumeric"))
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
      attributes = attributes(value)[intersect(names(attributes(value)), c("better", "oracle", "depends"))]
    ))
  }

  # It is a list of a constant, or of NULL if R has to work it out, or else of nothing.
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

  versions <- function(packages) {
    packages <- setdiff(c(packages, loadedNamespaces()), rownames(utils::installed.packages(.Library, "base")))
    packages <- Filter(function(name) nzchar(system.file(package = name)), sort(packages))
    found <- sapply(packages, function(name) as.character(utils::packageVersion(name)), simplify = FALSE)
    c(list(R = as.character(getRversion())), found)
  }

  simplified <- function(value) packed(plain(unserialize(value)))

  first_line <- function(call) substr(deparse(call, 100, nlines = 1), 1, 100)

  words_of <- function(condition) {
    call <- conditionCall(condition)
    is_ours <- !is.call(call) || identical(call[[1]], quote(eval))
    paste0(if (!is_ours) paste0("in ", first_line(call), ": "), conditionMessage(condition))
  }

  answer <- function(order) {
    reply <- list()
    opened <<- modes <<- character()
    tryCatch(
      withCallingHandlers(
        {
          value <- do.call(order[[1]], order[-1], quote = TRUE)
          reply$value <- value
        },
        warning = function(condition) {
          level <- getOption("warn")
          if (level %in% 0:1 && length(reply$warnings) < 100) {
            reply$warnings <<- union(reply$warnings, list(words_of(condition)))
          }
          if (level < 2 && !is.null(findRestart("muffleWarning"))) invokeRestart("muffleWarning")
        },
        error = function(condition) {
          calls <- sys.calls()
          first <- match(TRUE, vapply(calls, identical, TRUE, quote(eval(call, given, globalenv()))), 0)
          reply$calls <<- lapply(utils::head(calls[-seq_len(first + 1)], -1), first_line)
        }
      ),
      error = function(condition) reply$error <<- sub(mirror, "", words_of(condition), fixed = TRUE)
    )
    if (length(opened)) reply$files <- Map(list, opened, modes, USE.NAMES = FALSE)
    packed(reply)
  }

  # R would leave these to its interpreter, since they are small and local.
  for (name in c("packed", "call_plugin", "sample_of", "answer")) assign(name, compiler::cmpfun(get(name)))

  withCallingHandlers(
    while (length(size <- readBin(link, "double"))) {
      reply <- answer(unserialize(readBin(link, "raw", size)))
      writeBin(c(writeBin(as.double(length(reply)), raw()), reply), link)
    },
    interrupt = function(condition) invokeRestart("resume") # Ctrl-C is for the driver.
  )
})
