"""The posterior precision H = Q - ∇²ℓ, factorised. Σ is its inverse."""
