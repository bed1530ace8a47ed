"""The ciphers' names in the log, and what hides AES instructions from OpenSSL on x86 and ARM."""

AES, CHACHA = "AES-256-GCM", "ChaCha20-Poly1305"
WITHOUT_AES = {"OPENSSL_ia32cap": "~0x200000200000000", "OPENSSL_armcap": "1"}
