name: ltt
delta: 0.1 # the chance that the rule misses its target, so 0.1 is 90% confidence
procedure: null # ladder also tests cuts among the scores, for precision, npv and selective
p_value: null # or gaffke, which is sharper and whose proof is a preprint's
