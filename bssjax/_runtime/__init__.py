"""What every layer needs of JAX and the machine."""
