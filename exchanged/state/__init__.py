"""What a virtual host is, what a command does to it, and `apply`. No I/O, and no clock."""
