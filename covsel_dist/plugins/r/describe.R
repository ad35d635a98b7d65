# What the user's file has defined, in a form from which definitions.py makes digests.

# Code as R would print it: without comments, and in R's own layout.
code_of <- function(x) {
  kept <- c("keepInteger", "keepNA", "niceNames", "digits17")
  paste(deparse(x, width.cutoff = 500L, backtick = TRUE, control = kept), collapse = "\n")
}

describe_objects <- function(folder) {
  objects <- do.call(c, lapply(top_environments(), bindings, functions = TRUE))
  objects <- objects[!duplicated(names(objects))]
  packages <- setdiff(.packages(), c("base", getOption("defaultPackages"), "methods"))
  list(
    objects = Map(describe_object, objects, names(objects), MoreArgs = list(folder)),
    exports = lapply(stats::setNames(nm = packages), function(name) ls(paste0("package:", name)))
  )
}

describe_object <- function(object, name, folder) {
  code <- words <- character()
  data <- seen <- list()
  opaque <- FALSE
  add <- function(bytes) data[[length(data) + 1L]] <<- bytes
  add_text <- function(text) {
    add(writeBin(is.na(text), raw(), size = 1L))
    add(writeBin(enc2utf8(as.character(text)), raw(), useBytes = TRUE))
  }
  visit <- function(x) {
    type <- typeof(x)
    if (is_machinery(x) || is_generic(x)) return()  # the statements that made them count
    if (type %in% c("closure", "builtin", "special", "language", "symbol", "expression")) {
      code <<- c(code, code_of(x))
      if (type == "closure" && !is_shared(environment(x))) visit(environment(x))
    } else if (type == "environment") {
      if (identical(x, globalenv())) code <<- c(code, ".GlobalEnv")
      number <- Position(function(env) identical(env, x), seen)
      if (is_shared(x) || !is.na(number)) return(add_text(paste(environmentName(x), number)))
      seen[[length(seen) + 1L]] <<- x
      visit(bindings(x, functions = TRUE))
      if (!is_shared(parent.env(x))) visit(parent.env(x))
    } else if (type %in% c("list", "pairlist")) {
      add_text(paste("list", length(unclass(x))))
      lapply(unclass(x), visit)
    } else if (is.atomic(x) || is.null(x)) {
      values <- as.vector(unclass(x))
      add_text(paste(type, length(values)))
      if (is.character(values)) {
        if (length(values) <= 1000L) words <<- c(words, values[!is.na(values)])
        # Moving a study's folder is no edit.
        add_text(sub(folder, ".", enc2utf8(values), fixed = TRUE, useBytes = TRUE))
      } else if (length(values)) {
        add(writeBin(c(values), raw(), endian = "little"))
      }
    } else if (type != "S4") {
      opaque <<- TRUE  # it points into compiled code
    }
    attributes <- own_attributes(x)
    for (key in sort(as.character(names(attributes)), method = "radix")) {
      add_text(key)
      visit(attributes[[key]])
    }
  }
  visit(object)
  parameters <- if (is.function(object)) formals(args(object))
  list(
    code = code,
    data = as.raw(unlist(data)),
    words = words,
    opaque = opaque || any(grepl("<(pointer: |environment>)", code)),  # as in Rcpp's functions
    method = is.function(object) && is_method(name),
    is_function = is.function(object),
    parameters = as.character(names(parameters)),
    required = as.character(names(Filter(function(x) identical(x, quote(expr = )), parameters)))
  )
}

# Whether S3 dispatch could call a function of this name, which no code then needs to mention.
is_method <- function(name) {
  stems <- substring(name, 1L, gregexpr(".", name, fixed = TRUE)[[1L]] - 1L)
  any(vapply(stems[nzchar(stems)], function(stem) {
    generic <- get0(stem, globalenv(), mode = "function")
    stem %in% c("Ops", "Math", "Summary", "cbind", "rbind", "unlist", "as.vector") ||
      is.primitive(generic) || (!is.null(generic) && "UseMethod" %in% all.names(body(generic)))
  }, NA))
}

# A file's statements: all of them, and those that may set something up beyond the objects that
# they define, such as options(), setMethod() and Rcpp::cppFunction().
describe_statements <- function(path, encoding) {
  connection <- plain_file(path, "r", encoding = encoding)
  on.exit(close(connection))
  statements <- as.list(parse(connection, keep.source = FALSE))
  list(
    all = vapply(statements, code_of, ""),
    setting_up = as.character(unlist(lapply(statements, setting_up)))
  )
}

harmless <- c(
  "<-", "=", "<<-", "assign", "makeActiveBinding", "rm", "load", "data", "set.seed", "setwd",
  "function", "cat", "print", "message", "warning", "stop", "stopifnot", "gc"
)
wrappers <- c("{", "(", "invisible", "suppressMessages", "suppressWarnings")
loaders <- c("source", "sys.source", "library", "require", "requireNamespace", "install.packages")
never <- c("FALSE", "interactive()", "sys.nframe() == 0", "sys.nframe() == 0L")

head_of <- function(x) if (is.call(x)) deparse(x[[1L]], backtick = FALSE, nlines = 1L) else ""

setting_up <- function(statement) {
  if (!is.call(statement)) return(NULL)
  head <- head_of(statement)
  parts <- as.list(statement)[-1L]
  if (head == "if") {
    inner <- unlist(lapply(parts[-seq_len(1L + code_of(parts[[1L]]) %in% never)], setting_up))
    return(if (length(inner)) c(code_of(parts[[1L]]), inner))
  }
  if (head == "for") {
    return(if (length(setting_up(parts[[3L]]))) code_of(statement))
  }
  if (head %in% wrappers) return(unlist(lapply(parts, setting_up)))
  # As in `old <- options(digits = 3)` and `Model <- setRefClass(...)`.
  sets <- c("options", "Sys.setenv", "RNGkind", "setClass", "setRefClass", "setGeneric")
  if (head %in% c("<-", "=") && head_of(parts[[2L]]) %in% sets) {
    return(code_of(statement))
  }
  if (head == "set.seed" && length(parts) > 1L) return(code_of(statement))  # it names a generator
  if (!head %in% harmless && !any(all.names(statement) %in% loaders)) code_of(statement)
}
