"""Linear operators: immutable descriptions which a backend turns into products."""
