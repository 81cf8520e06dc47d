"""The sampler: the true matrix's posterior, and the paper's approximation. Start at sampler.py."""
