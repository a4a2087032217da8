name: null # the loss's own method
n_bootstrap: 1000
beta: bootstrap
