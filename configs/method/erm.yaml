name: erm
n_bootstrap: 1000
beta: bootstrap
