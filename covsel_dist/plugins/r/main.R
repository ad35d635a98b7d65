# What Rscript runs. The bridge lives apart from the global environment, which is the user's.
(function() {
  bridge <- new.env(parent = baseenv())
  for (part in c("conditions.R", "describe.R", "state.R", "serve.R")) {
    sys.source(file.path(Sys.getenv("COVSEL_R_BRIDGE"), part), bridge, keep.source = FALSE)
  }
  bridge$serve()
})()
