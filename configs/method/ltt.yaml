name: ltt
delta: 0.1
procedure: null # ladder also tests cuts among the scores, for precision, npv and selective
p_value: null # or gaffke, which is sharper and whose proof is a preprint's
