"""Pure numerics: coefficients, steppers and tree arithmetic. Nothing here knows of Optax."""
