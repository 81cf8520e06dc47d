"""Building the factor K̂ = F Fᵀ, by a projection or by pivots."""
