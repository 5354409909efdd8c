"""Reading and writing: untrusted files in, whole files out."""
