"""How an automatic optimizer chooses a step and checks it."""
