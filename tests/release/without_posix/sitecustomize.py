"""Takes from each Python process on this path what Windows lacks, once the libraries have chosen their POSIX code."""

import os
import select
import signal
import socket
import subprocess  # noqa: F401
import sys
import threading  # noqa: F401

import psutil  # noqa: F401
import serial  # noqa: F401

LACKING = {
    os: "fork forkpty openpty setsid killpg getpgid getuid geteuid nice setpriority getpriority sched_setscheduler "
    "sched_setaffinity sched_getaffinity sched_param sched_yield SCHED_FIFO posix_fallocate posix_fadvise pread pwrite "
    "preadv pwritev fdatasync mkfifo set_blocking getloadavg O_NONBLOCK",
    select: "poll epoll",
    signal: "SIGHUP SIGKILL SIGQUIT SIGPIPE SIGALRM SIGUSR1 SIGUSR2 SIGSTOP alarm setitimer pthread_sigmask",
    socket: "AF_UNIX MSG_DONTWAIT SO_REUSEPORT CMSG_SPACE",
}
for module, names in LACKING.items():
    for name in names.split():
        vars(module).pop(name, None)
for name in ("fcntl", "termios", "tty", "pty", "resource", "pwd", "grp"):
    sys.modules[name] = None
