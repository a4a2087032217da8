name: debias
link: identity # or logistic
from_logits: false
ridge: 0.0
conservative: false
n_bootstrap: 100
