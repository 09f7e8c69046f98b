"""One stationary point: step rules and the verdict."""
