"""The saddle dynamics: equations, frame, time schemes and convergence studies."""
