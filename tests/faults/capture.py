"""Write to a file all packets of this network namespace, or only the multicast ones, until standard input ends."""

import select
import socket
import sys

EVERY_PROTOCOL, SO_RCVBUFFORCE = 3, 33
MULTICAST = bytes.fromhex("01005e")

if __name__ == "__main__":
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(EVERY_PROTOCOL)) as tap,
        open(sys.argv[1], "wb") as file,
    ):
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        print("listening", flush=True)
        while tap in select.select([tap, sys.stdin], [], [])[0]:
            packet = tap.recv(1 << 17)
            if sys.argv[2:] != ["multicast"] or packet.startswith(MULTICAST):
                file.write(packet)
