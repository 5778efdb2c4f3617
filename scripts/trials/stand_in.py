"""Usage: stand_in.py SOCKET

What the launcher starts in place of a rank. It has nursery.py fork the rank, and ends as that does.
"""

import marshal
import os
import socket
import sys

with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as line:
    line.connect(sys.argv[1])
    descriptors = [1, 2, *([int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else [])]
    socket.send_fds(line, [marshal.dumps(dict(os.environ))], descriptors)
    status = int(line.recv(16) or 1)
if status < 0:
    os.kill(os.getpid(), -status)
sys.exit(status)
