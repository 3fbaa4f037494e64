"""The paper's scheme vₙ(x) = E vₙ₊₁(x + μh + σ√h ξ) − h·f, taken step by step from the horizon."""
