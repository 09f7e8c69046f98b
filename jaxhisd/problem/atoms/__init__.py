"""ASE structures as systems. ASE itself is imported only where it is used."""
