# The loop that answers one Python process. It is local, so that plugins cannot clear or mask it.
local(envir = new.env(parent = baseenv()), {
  MOST_WARNINGS <- 10 # This is the limit for one call.

  settings <- strsplit(Sys.getenv("SIMSTUDY_R"), " ")[[1]]
  link <- socketConnection(
    "127.0.0.1", as.integer(settings[1]), blocking = TRUE, open = "r+b", timeout = 2592000
  )
  writeBin(charToRaw(settings[2]), link)
  progress <- file(Sys.getenv("SIMSTUDY_R_PROGRESS"), "ab")
  for (name in c("loading.R", "describing.R", "calling.R")) {
    sys.source(file.path(Sys.getenv("SIMSTUDY_R_CODE"), name), environment(), keep.source = FALSE)
  }

  # Plugin calls are numbered from 1 within an order. Warnings and files are noted with that number.
  call_number <- 0L
  warned <- opened <- list()
  warned_call <- 0L
  call_warnings <- character()

  first_line <- function(call) substr(deparse(call, 100, nlines = 1), 1, 100)

  condition_text <- function(condition) {
    call <- conditionCall(condition)
    is_ours <- !is.call(call) || identical(call[[1]], quote(eval))
    paste0(if (!is_ours) paste0("in ", first_line(call), ": "), conditionMessage(condition))
  }

  error_text <- function(condition) sub(mirror, "", condition_text(condition), fixed = TRUE)

  note_warning <- function(kind, text) {
    if (warned_call != call_number) call_warnings <<- character()
    warned_call <<- call_number
    if (length(call_warnings) < MOST_WARNINGS && !text %in% call_warnings) {
      call_warnings <<- c(call_warnings, text)
      warned[[length(warned) + 1]] <<- list(call_number, kind, text)
    }
  }

  muffle <- function(restart) if (!is.null(findRestart(restart))) invokeRestart(restart)

  answer <- function(order) {
    reply <- list()
    warned <<- opened <<- list()
    call_number <<- warned_call <<- 0L
    call_warnings <<- character()
    tryCatch(
      withCallingHandlers(
        {
          value <- do.call(order[[1]], order[-1], quote = TRUE)
          reply$value <- value
        },
        warning = function(condition) {
          level <- getOption("warn")
          if (level %in% 0:1) note_warning("warning", condition_text(condition))
          if (level < 2) muffle("muffleWarning")
        },
        message = function(condition) {
          if (call_number == 0L) return()
          # Only the first call that loads a package would have its greeting.
          is_greeting <- inherits(condition, "packageStartupMessage")
          if (!is_greeting) note_warning("message", trimws(conditionMessage(condition)))
          muffle("muffleMessage")
        },
        error = function(condition) {
          calls <- sys.calls()
          first <- match(TRUE, vapply(calls, identical, TRUE, quote(eval(call, given, workspace))), 0)
          reply$calls <<- lapply(utils::head(calls[-seq_len(first + 1)], -1), first_line)
        }
      ),
      error = function(condition) reply$error <<- error_text(condition)
    )
    if (length(warned)) reply$warnings <- warned
    if (length(opened)) reply$files <- unique(opened)
    serialize(reply, NULL, xdr = FALSE, version = 2)
  }

  # R would leave these to its interpreter, since they are small and local.
  compile <- function(names) {
    home <- parent.env(environment())
    for (name in names) assign(name, compiler::cmpfun(get(name, home)), home)
  }

  withCallingHandlers(
    while (length(size <- readBin(link, "double"))) {
      reply <- answer(unserialize(readBin(link, "raw", size)))
      writeBin(c(writeBin(as.double(length(reply)), raw()), reply), link)
    },
    interrupt = function(condition) invokeRestart("resume") # Ctrl-C is for the driver.
  )
})
