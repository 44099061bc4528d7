"""From a `Solution` to what users hand on: calibrated tables and flat fields."""
