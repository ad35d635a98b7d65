# Every call finds R as the user's file left it, so that no result depends on the calls before it.

saved <- NULL

save_state <- function() {
  if (is.null(globalenv()$.Random.seed)) set.seed(1L)
  saved <<- list(
    environments = lapply(own_environments(), snapshot),
    seed = globalenv()$.Random.seed,  # it also records the kind of generator
    options = as.pairlist(as.list(.Options)),  # a copy, in the form that is quickest to compare
    variables = environment_variables(),
    search = search(),
    folder = getwd()
  )
}

# Returns whether any option or environment variable had changed.
restore_state <- function() {
  for (before in saved$environments) restore(before)
  assign(".Random.seed", saved$seed, globalenv())
  if (new_options <- !identical(.Options, saved$options)) {
    added <- stats::setNames(nm = setdiff(names(.Options), names(saved$options)))
    altered <- changed(as.list(saved$options), as.list(.Options))
    options(c(altered, lapply(added, function(name) NULL)))
    saved$options <<- as.pairlist(as.list(.Options))  # their order may differ
  }
  if (new_variables <- !identical(environment_variables(), saved$variables)) restore_variables()
  if (!identical(search(), saved$search)) {
    for (name in setdiff(search(), saved$search)) {
      suppressWarnings(detach(name, character.only = TRUE, force = TRUE))
    }
  }
  setTimeLimit()
  while (sink.number() > 0L) sink()
  if (!is.null(saved$folder)) setwd(saved$folder)
  new_options || new_variables
}

changed <- function(new, old) {
  new[!vapply(names(new), function(name) identical(new[[name]], old[[name]]), NA)]
}

# Sys.getenv() splits and sorts them, which takes longer than the rest of a call.
environment_variables <- function() .Internal(Sys.getenv(character(), ""))

restore_variables <- function() {
  name <- function(entries) sub("=.*", "", entries, useBytes = TRUE)
  Sys.unsetenv(name(setdiff(environment_variables(), saved$variables)))
  if (length(lost <- setdiff(saved$variables, environment_variables()))) {
    values <- sub("^[^=]*=", "", lost, useBytes = TRUE)
    do.call(Sys.setenv, as.list(stats::setNames(values, name(lost))))
  }
  saved$variables <<- environment_variables()
}

# The global environment, and any that the user attached.
top_environments <- function() {
  lapply(which(!grepl("^(package:|Autoloads$)", search())), as.environment)
}

is_shared <- function(env) {
  identical(env, globalenv()) || identical(env, emptyenv()) || identical(env, baseenv()) ||
    isNamespace(env) || grepl("^(package|imports):", environmentName(env))
}

# What S4 keeps about classes and methods is a cache of R's own, not the user's data.
is_machinery <- function(x) {
  isS4(x) && inherits(x, c("classRepresentation", "refClassRepresentation", "refObjectGenerator"))
}

is_generic <- function(x) isS4(x) && is.function(x) && !is.null(attr(x, "generic"))

own_attributes <- function(x) {
  found <- attributes(x)
  found[!names(found) %in% c("srcref", "srcfile", "wholeSrcref", ".internal.selfref")]
}

# An environment's values, by name. An active binding has none, but `functions` gives its function.
bindings <- function(env, functions = FALSE) {
  names <- sort(ls(env, all.names = TRUE, sorted = FALSE), method = "radix")
  names <- names[!grepl("^([.]__|[.]{3}$|[.]Random[.]seed$)", names)]
  active <- vapply(names, bindingIsActive, NA, env)
  # An argument may be missing, or fail when it is evaluated.
  usable <- vapply(names[!active], function(name) {
    tryCatch(suppressWarnings(is.null(get(name, env)) || TRUE), error = function(e) FALSE)
  }, NA)
  values <- mget(names[!active][usable], env)
  if (functions) values[names[active]] <- lapply(names[active], activeBindingFunction, env)
  values
}

# All that a call could change: closures, caches and objects, wherever they are held.
own_environments <- function() {
  found <- top_environments()
  visit <- function(x) {
    if (is_machinery(x) || is_generic(x)) return()
    if (typeof(x) == "environment") {
      if (is_shared(x) || any(vapply(found, identical, NA, x))) return()
      found[[length(found) + 1L]] <<- x
    }
    if (typeof(x) == "closure") visit(environment(x))
    if (typeof(x) == "list") lapply(unclass(x), visit)
    lapply(own_attributes(x), visit)
  }
  k <- 0L
  while ((k <- k + 1L) <= length(found)) {
    lapply(bindings(found[[k]], functions = TRUE), visit)
    visit(parent.env(found[[k]]))
  }
  found
}

# R copies a value before it changes it, so holding the value is enough. A data.table is the
# exception.
snapshot <- function(env) {
  values <- bindings(env)
  tables <- vapply(values, inherits, NA, "data.table")
  list(
    env = env,
    names = ls(envir = env, all.names = TRUE, sorted = FALSE),
    values = c(values[!tables], lapply(values[tables], function(table) data.table::copy(table)))
  )
}

restore <- function(before) {
  env <- before$env
  if (!identical(names <- ls(envir = env, all.names = TRUE, sorted = FALSE), before$names)) {
    rm(list = setdiff(names, before$names), envir = env)
  }
  now <- mget(as.character(names(before$values)), env, ifnotfound = list(before))
  if (identical(now, before$values)) return()
  values <- changed(before$values, now)
  for (name in names(values)) {
    value <- values[[name]]
    put(env, name, if (inherits(value, "data.table")) data.table::copy(value) else value)
  }
}

put <- function(env, name, value) {
  if (exists(name, env, inherits = FALSE) && bindingIsLocked(name, env)) {
    unlockBinding(name, env)
    on.exit(lockBinding(name, env))
  }
  assign(name, value, env)
}
