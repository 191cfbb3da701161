# The loop that answers one Python process. It is local, so that plugins cannot clear or mask it.
local(envir = new.env(parent = baseenv()), {
  settings <- strsplit(Sys.getenv("SIMSTUDY_R"), " ")[[1]]
  link <- socketConnection(
    "127.0.0.1", as.integer(settings[1]), blocking = TRUE, open = "r+b", timeout = 2592000
  )
  writeBin(charToRaw(settings[2]), link)
  progress <- file(Sys.getenv("SIMSTUDY_R_PROGRESS"), "ab")
  for (name in c("loading.R", "describing.R", "conditions.R", "calling.R")) {
    sys.source(file.path(Sys.getenv("SIMSTUDY_R_CODE"), name), environment(), keep.source = FALSE)
  }

  # Plugin calls are numbered from 1 within an order. Warnings and files are noted with that number.
  call_number <- 0L
  opened <- list()

  answer <- function(order) {
    reply <- list()
    warned <<- opened <<- list()
    call_number <<- warned_call <<- 0L
    failure <- failure_of(reply$value <- do.call(order[[1]], order[-1], quote = TRUE))
    if (!is.null(failure)) reply <- list(error = failure$text, calls = traceback_of(failure$calls))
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
    condition = note_condition,
    interrupt = function(condition) invokeRestart("resume") # Ctrl-C is for the driver.
  )
})
