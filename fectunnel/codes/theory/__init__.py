"""The paper's codes in any finite field. The daemons never import this: galois is slow to load."""
