# R's side of the conversation with process.py. Messages are named lists on two pipes of their own,
# so nothing that the user's code prints or reads can reach them.

own_pid <- Sys.getpid()
pipes <- Sys.getenv(c("COVSEL_R_REQUESTS", "COVSEL_R_REPLIES"))
plain_file <- file
jit <- compiler::enableJIT(0L)  # what runs once gains nothing from it

packed <- function(x) serialize(x, NULL, xdr = FALSE, version = 2L)

# A pipe is opened for each message, since users call closeAllConnections().
send <- function(...) {
  bytes <- packed(list(...))
  pipe <- plain_file(pipes[[2L]], "wb", raw = TRUE)
  on.exit(close(pipe))
  writeBin(as.double(length(bytes)), pipe)
  writeBin(bytes, pipe)
}

receive <- function() {
  pipe <- plain_file(pipes[[1L]], "rb", raw = TRUE)
  on.exit(close(pipe))
  if (!length(readBin(pipe, "raw"))) quit("no")  # Python has gone
  unserialize(pipe)
}

# mclapply() and its like make copies of this process, which must keep off the pipes.
is_fork <- function() Sys.getpid() != own_pid

ask <- function(...) {
  send(...)
  reply <- receive()
  if (!is.null(reply$error)) stop(reply$error, call. = FALSE)
  reply$value
}

serve <- function() {
  # Text and its order are the same on every worker, whatever its locale.
  for (locale in c("C.UTF-8", "en_US.UTF-8")) {
    if (!l10n_info()$`UTF-8`) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
  }
  Sys.setlocale("LC_COLLATE", "C")
  options(keep.source = TRUE, device = function(...) grDevices::pdf(NULL))
  redirect_files()
  repeat {
    request <- receive()
    turn <- if (request$service == "call") as_users_code else identity
    outcomes <- turn(watched(services[[request$service]], request$calls))
    flush(stdout())
    send(event = "done", outcomes = outcomes, versions = new_versions(), restart = to_preload)
  }
}

# Those of R and of the packages that have been loaded since the last message.
reported <- character()
new_versions <- function() {
  if (length(loadedNamespaces()) == length(reported)) return(NULL)
  new <- sort(setdiff(loadedNamespaces(), reported))
  reported <<- loadedNamespaces()
  found <- vapply(new, function(name) getNamespaceVersion(name)[[1L]], "")
  r <- as.character(getRversion())
  found <- found[found != r]  # the packages that are part of R
  c(R = r, stats::setNames(found, sprintf("%s (R)", names(found))))
}

# The answer as vectors and lists, which is all that wire.py reads.
simplified <- function(x, depth = 0L) {
  if (is.null(x) || (is.double(x) && is.null(attributes(x)))) return(x)
  if (is.factor(x)) {
    return(structure(as.integer(x), levels = as.character(levels(x)), ordered = is.ordered(x)))
  }
  type <- typeof(x)
  if (type == "list" && depth < 4L) return(lapply(unclass(x), simplified, depth + 1L))
  values <- switch(type,
    double = , integer = as.double(x), character = as.character(x), logical = as.logical(x),
    return(sprintf("<%s>", class(x)[[1L]]))
  )
  if (is.null(attributes(x))) return(values)
  structure(values, names = names(x), shape = dim(x), columns = if (is.matrix(x)) colnames(x))
}

reselector <- function(n) {
  function(rows) {
    if (is_fork()) stop("reselect() cannot be called from a forked process.")
    rows <- seq_len(n)[rows]
    if (anyNA(rows)) stop("The rows must be numbers from 1 to ", n, ".")
    ask(event = "reselect", rows = rows)
  }
}

seed_with <- function(words) {
  set.seed(words[[1L]])
  # set.seed() has so few seeds that two replicates of a large study would share one.
  state <- globalenv()$.Random.seed
  if (length(state) == length(words) + 2L) {
    assign(".Random.seed", c(state[1:2], words), globalenv())
  }
}

# R has no hook for the opening of a file. So the two functions that do it are wrapped and, while
# the user's code runs, Python says where each file of the user's is to be read: see files.py.
is_users_turn <- FALSE
own_files <- character()  # the names of the user's files of code

redirected <- function(original, reading) {
  force(original)
  function(description = "", open = "", ...) {
    if (is_users_turn && is_own(description) && !is_fork() && !is_loading_package()) {
      path <- path.expand(description)
      if (isTRUE(open %in% reading)) {
        code <- identical(sys.function(sys.parent()), source) || grepl("[.][Rr]$", path)
        if (code) own_files <<- union(own_files, basename(path))
        recode <- code && c(list(...)$encoding, "native.enc")[[1L]] == "native.enc"
        description <- ask(event = "open", path = path, folder = getwd(), code = code, recode = recode)
      } else if (nzchar(open)) {
        send(event = "write", path = path, folder = getwd())
      }
    }
    original(description, open, ...)
  }
}

is_own <- function(path) {
  is.character(path) && length(path) == 1L && !path %in% c("", "stdin", NA) &&
    !any(startsWith(path, paste0(c(tempdir(), R.home(), .libPaths()), "/")))
}

redirect_files <- function() {
  modes <- c("r", "rt", "rb")
  put(baseenv(), "file", redirected(file, modes))
  put(baseenv(), "gzfile", redirected(gzfile, c(modes, "")))  # load() gives no mode
}

as_users_code <- function(expression) {
  on.exit({
    compiler::enableJIT(0L)
    is_users_turn <<- FALSE
  })
  is_users_turn <<- TRUE
  compiler::enableJIT(jit)
  expression
}

to_preload <- character()  # if there are any, Python starts a new R that loads them first

services <- list(
  load = function(path) {
    assign("ofile", path, sys.frame(1L))  # scripts find their own folder in sys.frame(1)$ofile
    set.seed(1L)
    as_users_code(source(path, keep.source = TRUE))
    save_state()
    NULL
  },
  call = function(name, arguments, omitted, seed, reselecting) {
    loaded <- loadedNamespaces()
    # The options that a package set as it was loaded cannot be told from those of the call.
    on.exit(if (restore_state()) to_preload <<- setdiff(loadedNamespaces(), loaded))
    if (reselecting) arguments[[1L]]$reselect <- reselector(length(arguments[[1L]]$treatment))
    # By name, so that the call which a message or a model repeats does not spell out the data.
    symbols <- list()
    for (given in names(arguments)) symbols[[given]] <- as.name(given)
    for (left_out in omitted) symbols[left_out] <- list(quote(expr = ))
    call <- as.call(c(as.name(name), symbols))
    seed_with(seed)
    simplified(eval(call, list2env(arguments, parent = globalenv())))
  },
  preload = function(packages) {
    for (name in packages) suppressMessages(requireNamespace(name, quietly = TRUE))
    save_state()
    NULL
  },
  objects = describe_objects,
  statements = describe_statements,
  missing = function(packages) {
    packages <- as.character(packages)
    packages[!nzchar(vapply(packages, function(name) system.file(package = name), ""))]
  }
)
