"""What every other part uses: vectors, bounds, checks, finite differences, and steering XLA."""
