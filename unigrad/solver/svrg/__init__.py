"""Epochs of UniFastSvrg, restarted and preconditioned. They run on XLA only."""
