"""The search for a minimum of the GMM objective. Internal.

What runs at each step multiplies with ``dot``, which on small matrices takes half the time of ``@``.
"""
