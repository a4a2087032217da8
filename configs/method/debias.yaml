name: debias
link: identity # or logistic
from_logits: false # whether the predictions are logits
ridge: 0.0 # shrinks the offsets
conservative: false # lower the predictions until no group's expected bias is positive
n_bootstrap: 100 # the resamples behind the estimate of beta
