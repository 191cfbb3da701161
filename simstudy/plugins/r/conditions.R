# Noting errors, warnings and messages, without changing what they do in a plain session.

MOST_WARNINGS <- 10 # This is the limit for one call.

warned <- list()
warned_call <- 0L
call_warnings <- character()

first_line <- function(call) substr(deparse(call, 100, nlines = 1), 1, 100)

condition_text <- function(condition) {
  call <- conditionCall(condition)
  is_ours <- !is.call(call) || identical(call[[1]], quote(eval))
  paste0(if (!is_ours) paste0("in ", first_line(call), ": "), toString(conditionMessage(condition)))
}

# Evaluate `code`, and return the text and the calls of the error that stops it, if one does.
#
# tryCatch would also stop at an error that is only reported, as by message(e). When R's stack is
# full it calls no handler, and invokes a restart of this name by itself.
failure_of <- function(code) {
  withRestarts({
    code
    NULL
  }, tryRestart = function(text = trimws(geterrmessage()), calls = NULL) {
    list(text = sub(mirror, "", text, fixed = TRUE), calls = calls)
  })
}

# Return the calls from the plugin's down to the one that failed.
traceback_of <- function(calls) {
  first <- match(TRUE, vapply(calls, identical, TRUE, quote(eval(call, given, workspace))), 0)
  lapply(utils::head(calls[-seq_len(first + 1)], -1), first_line)
}

# This is the outermost handler. What a condition does depends on the function that signals it,
# and not on its class: stop(w) is an error, and warning(e) is a warning.
note_condition <- function(condition) {
  frame <- sys.nframe()
  is_from <- function(signaller, depth) identical(sys.function(max(frame - depth, 1)), signaller)
  # warning() and message() signal from inside withRestarts(), which takes three frames.
  kind <- if (is_from(stop, 1)) "error"
    else if (is_from(warning, 4)) "warning"
    else if (is_from(message, 5)) "message"
    else c(intersect(class(condition), c("error", "warning", "message")), "other")[1]
  switch(kind,
    # rlang's abort() signals its error before it stops.
    error = if (!is_from(signalCondition, 1) || inherits(condition, "rlang_error")) {
      calls <- sys.calls()
      invokeRestart("tryRestart", condition_text(condition), calls)
    },
    warning = {
      level <- getOption("warn")
      if (level %in% 0:1) note_warning(kind, condition_text(condition))
      if (level < 2) muffle("muffleWarning")
    },
    message = if (call_number > 0L) {
      # Only the first call that loads a package would have its greeting.
      is_greeting <- inherits(condition, "packageStartupMessage")
      if (!is_greeting) note_warning(kind, trimws(toString(conditionMessage(condition))))
      muffle("muffleMessage")
    }
  )
}

note_warning <- function(kind, text) {
  if (warned_call != call_number) call_warnings <<- character()
  warned_call <<- call_number
  if (length(call_warnings) < MOST_WARNINGS && !text %in% call_warnings) {
    call_warnings <<- c(call_warnings, text)
    warned[[length(warned) + 1]] <<- list(call_number, kind, text)
  }
}

muffle <- function(restart) if (!is.null(findRestart(restart))) invokeRestart(restart)
