"""What is searched: forces, Jacobian products, spaces and symmetries."""
