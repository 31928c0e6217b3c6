"""Direct pruning: the slow, sure way to the spectral method's problem, for when rounding would spoil that.

An FFT's error is relative to a message's largest value, and no tilt can help a message that has several modes. Here a
message is held as its logarithm, and a branch is a sum of positive terms. So every value has the same relative error,
however small it is. This runs on the host, one problem at a time.

`mesh/adaptive.py` has the same idea, for transitions whose shape depends on where they start. It needs tensors and
autograd for those, which make it some tens of times slower. The compiled integrals here are only convolutions.
"""
