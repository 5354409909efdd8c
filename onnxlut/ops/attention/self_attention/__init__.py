"""Attention with a rotary embedding or a growing cache, from the projections on, as one `LutSelfAttention`.

`channels` works out what the nodes before attention compute, `heads` and `cache` recognise what the op can
do of that, `layer` puts the parts together, and `fused` writes the node.
"""
