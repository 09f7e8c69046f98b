"""Where x lives: flat space, a torus, a product of spheres or a level set."""
