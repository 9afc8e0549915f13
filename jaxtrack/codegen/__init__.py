"""A translator from a JAX function of fixed shapes to C99. It knows nothing of tracks.

jaxpr -> steps on views (translation) -> fused loops (schedule) -> places (memory) -> C (source)
"""
