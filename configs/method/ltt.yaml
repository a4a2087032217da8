name: ltt
delta: 0.1
procedure: null
p_value: null # or gaffke, which is sharper and whose proof is a preprint's
