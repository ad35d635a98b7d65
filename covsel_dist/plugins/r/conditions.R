# R's errors and warnings as text, with their place in the user's code.

# For each list of arguments, a function's value, failure, warnings and seconds. No handler here
# catches an error, since warning(e) and message(e) signal one too, and go on. R itself decides what
# is fatal, and then invokes the restart "abort".
watched <- function(f, calls) {
  outcomes <- list()
  warned <- character()
  failure <- NULL
  start <- unclass(Sys.time())
  # Packed at once, since a later call could change the value in place, as data.table does.
  finish <- function(value, failed = NULL) {
    now <- unclass(Sys.time())
    outcomes[[length(outcomes) + 1L]] <<- packed(list(value, failed, warned, now - start))
    warned <<- character()
    failure <<- NULL
    start <<- now
  }
  note_warning <- function(w) {
    if (getOption("warn") >= 2L) return()  # R makes it an error
    if (getOption("warn") >= 0L && length(warned) < 20L && !is_loading_package()) {
      warned <<- union(warned, explained(w, "In ", sys.calls()))
    }
    for (restart in computeRestarts(w)) {
      if (identical(restart$name, "muffleWarning")) invokeRestart(restart)
    }
  }
  note_error <- function(e) {
    if (is_given_to_warning(e)) return(note_warning(e))
    options(error = NULL, show.error.messages = FALSE)
    failure <<- failure_of(e, sys.calls())
  }
  while (length(outcomes) < length(calls)) {
    withRestarts(
      withCallingHandlers(
        for (k in (length(outcomes) + 1L):length(calls)) {
          value <- do.call(f, calls[[k]])
          finish(value)
        },
        warning = note_warning,
        error = note_error,
        packageStartupMessage = function(m) if (!is.null(saved)) invokeRestart("muffleMessage")
      ),
      # After a stack overflow the handler may have had no room to run.
      abort = function() {
        if (is.null(failure)) failure <<- failure_of(simpleError(geterrmessage()), list())
        finish(NULL, failure)
      }
    )
  }
  outcomes
}

frames_of <- function(f) Filter(function(k) identical(sys.function(k), f), seq_len(sys.nframe()))

is_given_to_warning <- function(error) {
  first <- function(k) tryCatch(eval(quote(..1), sys.frame(k)), error = function(e) NULL)
  frames <- if (identical(computeRestarts()[[1L]]$name, "muffleWarning")) frames_of(warning)
  length(frames) && identical(first(max(frames)), error)
}

# Only a process's first call would meet what a package says or reads as it is loaded.
is_loading_package <- function() {
  length(c(frames_of(loadNamespace), frames_of(library), frames_of(require))) > 0L
}

failure_of <- function(error, calls) {
  own <- which(nzchar(vapply(calls, place_of, "")))
  shown <- if (length(own)) utils::head(calls[own[[1L]]:length(calls)], -2L) else list()
  list(
    message = explained(error, "Error in ", calls),
    package = if (inherits(error, "packageNotFoundError")) as.character(error$package),
    calls = vapply(utils::tail(shown, 40L), function(call) {
      paste0(substr(deparse(call, nlines = 1L), 1L, 100L), place_of(call))
    }, "")
  )
}

# As in "Error in solve.default(): singular matrix (mine.R, line 3)".
explained <- function(condition, opening, calls) {
  call <- conditionCall(condition)
  name <- if (is.call(call)) deparse(call[[1L]], nlines = 1L) else ""
  named <- grepl("^[[:alpha:].][[:alnum:]._:$]*$", name) && !name %in% c("original", "eval", "if")
  text <- enc2utf8(paste(conditionMessage(condition), collapse = " "))
  text <- iconv(text, "UTF-8", "UTF-8", sub = "byte")
  places <- vapply(calls, place_of, "")
  paste0(
    if (named) paste0(opening, name, "(): "),
    substr(trimws(gsub("[[:space:]]+", " ", text)), 1L, 400L),
    utils::tail(places[nzchar(places)], 1L)
  )
}

place_of <- function(call) {
  lines <- attr(call, "srcref")
  name <- basename(c(attr(lines, "srcfile")$filename, "")[[1L]])
  if (name %in% own_files) sprintf(" (%s, line %d)", name, lines[[1L]]) else ""
}
