name: crc
n_bootstrap: 1000 # the resamples behind the estimate of beta
beta: bootstrap # the source of the margin; or discretisation, lipschitz, selective or a number
