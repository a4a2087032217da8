name: crc
n_bootstrap: 1000
beta: bootstrap
