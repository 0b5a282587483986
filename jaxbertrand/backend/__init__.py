"""Where and how programs run: the native kernel, the choice of platform, compiling and batching."""
