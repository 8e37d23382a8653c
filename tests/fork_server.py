"""Start `qfactor` in a process of its own, without the second that its imports take.

fork_server.py serve SOCKET
    Import the package and its libraries, and fork for each client, until stdin closes.
fork_server.py run SOCKET ARGUMENTS...
    Stand in for `qfactor ARGUMENTS...`: hand the server our streams, folder and environment, and
    end as the command does. Signals and resource limits are not handed over.
"""

import marshal
import os
import select
import signal
import socket
import sys

STREAMS = [0, 1, 2]


def run(address, *arguments):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], STREAMS)
        server.sendall(marshal.dumps((arguments, os.path.realpath("."), dict(os.environ))))
        code = int(server.makefile().read())
    if code < 0:
        sys.exit(f"qfactor was killed by signal {-code}.")
    sys.exit(code)


def preload():
    """Import the libraries and the package, with the settings that the command would choose."""
    import gc
    import importlib

    from qfactor_cli.cli.main import THREAD_VARIABLES

    # A fork copies only one thread, so no library may start another.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    os.environ["JE_ARROW_MALLOC_CONF"] = "background_thread:false"
    gc.disable()
    for name in ("pyarrow.compute", "pyarrow.csv", "pyarrow.parquet", "uproot", "qfactor_cli.api"):
        importlib.import_module(name)
    gc.freeze()
    gc.enable()


def next_client(listener):
    """Return a client's connection in a forked process. The server itself never returns."""
    children = []
    while listener in select.select([listener, sys.stdin], [], [])[0]:
        client, _ = listener.accept()
        if not (child := os.fork()):
            return client
        client.close()
        children = [pid for pid in [*children, child] if not os.waitpid(pid, os.WNOHANG)[0]]
    for pid in children:
        os.waitpid(pid, 0)
    os._exit(0)


def report_ending(command, client, lifeline):
    """Send the client the command's exit code. If the client goes first, kill the command."""
    if client in select.select([client, lifeline], [], [])[0]:
        os.killpg(command, signal.SIGKILL)
    status = os.waitpid(command, 0)[1]
    try:
        client.sendall(b"%d" % os.waitstatus_to_exitcode(status))
    finally:
        os._exit(0)


def serve(address):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        print("Listening.", flush=True)
        preload()
        client = next_client(listener)
    with client:
        _, streams, *_ = socket.recv_fds(client, 1, len(STREAMS))
        with client.makefile("rb") as request:
            arguments, folder, environment = marshal.load(request)
        # The command holds one end of this pipe until it has gone.
        lifeline, held = os.pipe()
        if command := os.fork():
            os.close(held)
            report_ending(command, client, lifeline)
    os.setpgid(0, 0)
    for theirs, ours in zip(streams, STREAMS, strict=True):
        os.dup2(theirs, ours)
        os.close(theirs)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["qfactor", *arguments]

    import tempfile

    from qfactor_cli.cli import main

    # Python remembers the server's TMPDIR, and the client may have another.
    tempfile.tempdir = None
    main()


if __name__ == "__main__":
    {"serve": serve, "run": run}[sys.argv[1]](*sys.argv[2:])
