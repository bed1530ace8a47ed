"""C extensions. Their sources are in native/."""
