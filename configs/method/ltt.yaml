name: ltt
delta: 0.1
procedure: null
p_value: null
