"""All that works round JAX and XLA: placement, control flow, kernels and compiler options."""
