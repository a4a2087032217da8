name: crc-c
n_bootstrap: 1000
beta: bootstrap
