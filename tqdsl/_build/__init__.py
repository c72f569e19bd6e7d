"""What building the package runs, to compile its kernels."""
