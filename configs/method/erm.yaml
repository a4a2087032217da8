name: erm
n_bootstrap: 1000 # the resamples behind the estimate of beta
beta: bootstrap # the source of the margin; or a number
