"""All the zeros of a function in a box, with proof: interval arithmetic, and branch and prune."""
