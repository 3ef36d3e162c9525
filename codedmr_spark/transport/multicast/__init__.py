"""Reliable multicast. The protocol does no I/O, and `loop` joins it to sockets."""
