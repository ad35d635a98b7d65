from covsel_dist import Estimate


def strongest(sample):
    sizes = abs(sample.outcome[sample.observed] @ sample.covariates.values[sample.observed])
    return [sample.covariates.names[sizes.argmax()], *sample.forced]


def interval(sample):
    first, second = (sample.outcome[sample.treatment == t].mean() for t in sample.contrast)
    effect = first / second if sample.scale == "ratio" else first - second
    return Estimate(effect, 0.3, lower=effect - 0.5, upper=effect + 1, extra={"first": first})


def features(sample):
    return sample.weights.max() + sample.cluster.max() + sample.observed.mean()
